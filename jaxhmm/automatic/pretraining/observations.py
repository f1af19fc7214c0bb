"""How a simulated signal is observed: as real values, amounts, counts or a price, with faults and gaps."""

import numpy as np

from jaxhmm.automatic.pretraining.chance import Chance, Paths, held, standardised


def continuous(draw: Chance, signal: Paths) -> Paths:
    """Real values, or amounts whose noise grows with their level, or does not."""
    signal, form = standardised(signal), draw.uniform()
    powers = np.exp(signal.clip(-8, 8) * draw.log_uniform(0.04, 0.8))
    shifted = signal - signal.min(0) + draw.log_uniform(0.2, 20)
    shifted **= np.where(draw.has(0.25), 2, 1)
    real = signal + draw.has(0.6) * draw.normal()
    values = np.select(
        [form < 0.45, form < 0.78, form < 0.81], [powers, shifted, (real + 1).clip(0)], real
    )
    # Some lie far from zero, beside their spread.
    sign = np.where((form > 0.81) & draw.has(0.5), -1, 1)
    values += sign * values.std(0) * draw.sometimes(0.22, 5, 1e5)
    # Some are rounded coarsely, or stay unchanged for a while as a list price does.
    grain = np.abs(np.diff(values, axis=0)).mean(0) * draw.log_uniform(0.1, 2) + 1e-9
    values = np.where(draw.has(0.06), np.round(values / grain) * grain, values)
    rates = np.where(draw.has(0.05), draw.log_uniform(0.03, 0.7), 1)
    values = held(values, draw.events(rates * draw.has(0.996)))
    return values * draw.log_uniform(0.01, 1e4)


def counts(draw: Chance, signal: Paths) -> Paths:
    """Poisson or overdispersed counts, demand in packs, zeros and ones, or a rounded index."""
    signal, form = standardised(signal).clip(-6, 6), draw.uniform()
    rates = draw.log_uniform(0.015, 50) * np.exp(signal * draw.log_uniform(0.05, 1.3))
    rates *= np.exp(draw.sometimes(0.5, 0.1, 1) * draw.noise())
    values = draw.rng.poisson(rates.clip(max=1e6)) * _openings(draw)
    packs = 1 + draw.rng.poisson(draw.sometimes(0.5, 0.5, 10) * np.exp(0.6 * draw.noise()))
    lumps = (
        _occurrences(draw, signal)
        * packs
        * np.where(draw.has(0.3), draw.rng.integers(2, 13, draw.count), 1)
    )
    index = np.round(draw.log_uniform(5, 60) + signal * draw.log_uniform(0.7, 10)).clip(0)
    return np.select([form < 0.68, form < 0.88], [values, lumps], index).astype(float)


def intermittent(draw: Chance, signal: Paths) -> Paths:
    """Amounts with many zeros, such as rainfall or the sales of a dear part."""
    signal = standardised(signal).clip(-6, 6)
    amounts = np.exp(draw.uniform(0, 0.5) * signal + draw.log_uniform(0.03, 1.1) * draw.noise())
    is_there = _occurrences(draw, signal) | draw.has(0.25)
    return amounts * is_there * _openings(draw) * draw.log_uniform(0.01, 1e4)


def with_closed_phase(draw: Chance, values: Paths, period: int) -> Paths:
    """Some are zero at the same rows of each cycle, as on Sundays or at night."""
    closed = np.maximum(period * draw.uniform(0.05, 0.5) * draw.has(0.5), 1)
    is_closed = (draw.times + draw.rng.integers(period, size=draw.count)) % period < closed
    return np.where(is_closed & draw.has(0.03) & (values.min(0) >= 0), 0, values)


def with_faults(draw: Chance, values: Paths) -> Paths:
    """Some values are mistyped, and some are missing, alone or in runs."""
    is_wrong = draw.events(draw.sometimes(0.06, 0.002, 0.03))
    values = np.where(is_wrong, values * draw.rng.choice([0, 2, 10, 100], draw.count), values)
    is_missing = draw.events(draw.sometimes(0.1, 0.01, 0.4))
    is_missing |= draw.chain(draw.sometimes(0.05, 0.002, 0.03), draw.log_uniform(0.02, 0.4))
    return np.where(is_missing, np.nan, values)


def _occurrences(draw: Chance, signal: Paths) -> np.ndarray:
    odds = draw.uniform(-4.2, 1.5) + draw.log_uniform(0.05, 3) * signal
    return draw.events(1 / (1 + np.exp(-odds)))


def _openings(draw: Chance) -> np.ndarray:
    """A product may be launched late, be out of stock for a while, or end."""
    return ~draw.chain(draw.sometimes(0.15, 0.002, 0.03), draw.log_uniform(0.001, 0.2))
