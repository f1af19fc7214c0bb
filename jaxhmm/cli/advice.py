"""The library's advice, in the words of the command line."""

import ast
import re
import shlex

SWITCHES = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--no-dayfirst",
    "time=False": "--no-time",
    "header=False": "--header=0",
    "as inputs=": "as --inputs",
    "prior='auto'": "--prior=auto",
    "prior=jh.Prior(noise_scale=math.inf)": "--prior=noise_scale=inf",
    "garch_start=": "garch-start=",
    "sub_states": "--sub-states",
    "skip=True": "--skip",
    "link_lags=True": "--link-lags",
    "partial_rows=True": "--partial-rows",
    "build_model(trials=)": "--trials",
    "Give design() ": "Give ",
    "give design() ": "give ",
    "posterior(method='nuts')": "--posterior=nuts",
    "zero_inflated=": "zero-inflated=",
    "max_iterations": "--max-iterations",
    "weight_decay": "--weight-decay",
    "Call fit_direct with horizon=": "Fit it again with --direct --horizon=",
    "Use autofit": "Leave out --direct, for autofit",
    "use autofit": "leave out --direct",
}
FLAGS = (
    "by|text|time|missing|decimal|separator|header|encoding|sheet|freq|shared|family|initial|data"
)
FLAGS += "|transform|difference|trials|components|zero-inflated|inputs|target|season|garch-start|garch|dwell"


def with_flags(message: str) -> str:
    for option, flag in SWITCHES.items():
        message = message.replace(option, flag)
    message = re.sub(rf"\b({FLAGS})=(\[.*?\])", _listed, message)
    message = re.sub(rf"(?<!-)\b({FLAGS})=(?=[-'\w])", r"--\1=", message)
    return re.sub(rf"(?<!-)\b({FLAGS})=", r"--\1", message)


def _listed(option: re.Match[str]) -> str:
    try:
        words = [shlex.quote(str(value)) for value in ast.literal_eval(option[2])]
    except (ValueError, SyntaxError):
        return option[0]
    if option[1] == "missing":  # A mark may begin with a dash, so each gets a flag of its own.
        return " ".join(f"--missing={word}" for word in words)
    return f"--{option[1]} {' '.join(words)}"
