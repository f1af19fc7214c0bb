"""The cases of `benchmarks.speed` that need a process of their own. Each imports what it times."""

import json
import sys
import time
import warnings


def megabytes():
    """This process's peak memory. `getrusage` would give its parent's, if that is higher."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) // 1024


def long(steps, restarts):
    import jaxhmm as jh
    from benchmarks import models

    data = models.sample(models.four_autoregressions(), int(steps), seed=0)
    model = jh.build_model(data, regimes=4)
    options = {"max_iterations": 3, "tolerance": 0}
    jh.fit(model, data, restarts=1, **options)
    begin = time.perf_counter()
    jh.fit(model, data, restarts=int(restarts), **options)
    return {"seconds": time.perf_counter() - begin, "megabytes": megabytes()}


def stream(method):
    """A hundred chunks of 100,000 rows. They are the same rows, to spare simulating them all."""
    import jaxhmm as jh
    from benchmarks import models

    truth, seconds, peaks = models.three_autoregressions(), 0, []
    data = models.sample(truth, 100_000, seed=0)
    state = jh.stream(truth, data[:1000], method=None if method == "filter" else method)
    for _ in range(100):
        begin = time.perf_counter()
        state = state.update(data.targets[:, 0])
        seconds += time.perf_counter() - begin
        peaks.append(megabytes())
    return {"rows": state.n_obs, "seconds": seconds, "megabytes": [peaks[9], peaks[-1]]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
