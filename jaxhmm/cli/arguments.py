"""The commands and their arguments, as tables of usage and help. `parsing.py` has the notation.

A flag sets the library's option of the same name, and one that is left out takes the library's default.
A command passes the flags of a table such as MODEL straight on, so a new one needs only its line here.
"""

from importlib.metadata import version
from typing import NamedTuple

from jaxhmm.cli.parsing import CommandParser, Parser, argument_of, option_of
from jaxhmm.data.datasets import NAMES
from jaxhmm.fitting.estimators import METHODS
from jaxhmm.models.families.catalogue import FAMILIES
from jaxhmm.models.families.garch import STARTS
from jaxhmm.models.transitions.stays import KINDS
from jaxhmm.results.uncertainty.curvature import INFORMATIONS

Table = dict[str, str]

# For `read_table`.
READING = {
    "--time COLUMN...": "the time column, or its parts from the year down",
    "--no-time": "keep the rows as they are",
    "--missing [COLUMN=]MARK...": "more marks for a missing value, such as -999 or height=99",
    "--text COLUMN...": "columns to keep as written",
    "--[no-]dayfirst": "whether 01/02/2024 is in February",
    "--decimal .|,": "the decimal mark",
    "--separator CHAR": "between cells; \\t is a tab",
    "--header LINE": "the line of the names; 0 for none",
    "--encoding NAME": "such as cp1250",
    "--sheet NAME": "of a workbook",
}

# For `design`.
BY = {"--by COLUMN...": "what names each sequence, in a table of several"}
DESIGN = {
    "--target COLUMN...": "what to predict (default: every numeric column that is not an input)",
    "--lags LAGS": "the target's lags: P for 1 to P, a list such as 1,4,24, or '24,' for that one "
    "(default: none)",
    "--inputs COLUMN...": "regressors: COLUMN at lag 0, or COLUMN:LAGS",
    "--transition-inputs COLUMN...": "what drives the transitions, written like --inputs",
    **BY,
    "--transform TRANSFORM": "model the target's log, log1p, sqrt, or Box-Cox transform of this power",
    "--difference N...": "model its differences at these lags",
    "--harmonics PERIOD:ORDER...": "sines and cosines as inputs, such as 24:2",
    "--transition-harmonics PERIOD:ORDER...": "the same, to drive the transitions",
    "--known-regimes COLUMN": "the regime of some rows, from 0; empty elsewhere",
    "--continuous-time [COLUMN]": "the rows are at irregular times: those of this column, or else the "
    "file's dates",
    "--censored LABEL=REGIMES...": "labels that stand for one of several regimes, such as alive=0,1,2",
    "--freq FREQ": "a pandas frequency such as D or h; absent times become missing rows",
}

# For `build_model` and `fit`. `select` takes ANY_MODEL and ANY_FIT too.
ANY_MODEL = {
    "--family FAMILY": f"the distribution of the targets: {', '.join(FAMILIES)}; or one for each, such "
    "as step=gamma,angle=von_mises or a+b+c=multinomial (default: gaussian)",
    "--zero-inflated [COLUMN...]": "give these a mass at zero; with no name, all that can have one",
    "--components N": "of a gaussian_mixture (default: 2)",
    "--trials TRIALS": "of a binomial or multinomial: a number, or one of --inputs",
    "--[no-]link-lags": "put the target's lags through its link (default: by family)",
    "--[no-]partial-rows": "count a row's other targets when some are missing (the default)",
    "--garch [gjr]": "a variance that follows the recent errors; with gjr, falls may move it more than rises",
    f"--garch-start {'|'.join(STARTS)}": "the first variance (default: sample for one regime, "
    "unconditional for several)",
    "--moving-average LAGS": "lags of the error that enter the mean, written like --lags (default: none)",
    f"--dwell {'|'.join(KINDS)}": "the distribution of the length of a stay in a regime (default: geometric)",
    "--sub-states N": "the stay up to which that distribution is exact (default: from the data)",
    "--activation tanh|sigmoid|relu": "of the hidden units (default: tanh)",
    "--skip": "put a linear expert beside the hidden units",
    "--covariance full|diagonal|spherical": "for several targets (default: full)",
    "--initial START": "the first regime's distribution: stationary (default), uniform, free, or as in 1,0,0",
    "--shared NAME...": "what does not switch: variance, intercept, or a regressor's name; or a "
    "transition input with one effect on all moves, or on some, as in 'sex[0->1,1->2]'",
    "--no-intercept": "leave the intercepts out",
}
MODEL = {
    "--regimes N": "number of regimes (default: 1)",
    "--hidden N...": "hidden units, for all regimes or for each (default: 0, a linear expert)",
    "--depth N": "hidden layers (default: 1)",
    **ANY_MODEL,
    "--mean-adjusted": "Hamilton's autoregression, in which each lag is taken from its own regime's mean",
    "--random NAME...": "what differs between the sequences of --by: intercept, a regressor, or transition",
    "--smooth NAME[:PERIOD]...": "inputs that get a penalised spline, cyclic if given a period",
    "--fixed NAME=X...": "hold these parameters, such as 'q[1->0]=0'",
    "--transition ROW...": "a matrix whose zeros rule moves out, such as 0,1,1 0,0,1 0,0,0 for rates",
    "--exact [REGIME...]": "regimes entered at the time of their row, as death is; with no name, all",
}
# For `build_state_space`, which any of these chooses. It takes the flags of MODEL that it has an option for.
STATE_SPACE = {
    "--level": "a random walk",
    "--slope": "a second one, which is added to the level",
    "--season N": "the period of a season that changes",
    "--cycle N": "the order of a hidden autoregression",
    "--factors N": "hidden factors that the targets share",
    "--factor-lags N": "the order of their autoregression (default: 1)",
    "--error-lags N": "the order of each target's own (default: 0)",
    "--quarterly COLUMN...": "targets that are a quarter's growth, among monthly ones",
    "--[no-]noise": "white noise too (default: unless there are --error-lags)",
    "--switching NAME...": "mean, variance, dynamics, or a parameter's name (default: mean)",
}
SEED = {"--seed N": "the same seed gives the same result (default: 0)"}
ANY_FIT = {
    "--prior auto|NAME=X...": "auto, or changes to it such as stays=20; use it to forecast (default: none)",
    "--restarts N": "random starts (default: suited to the model)",
    "--weight-decay X": "penalty on the squared weights (default: 0)",
    **SEED,
}
FIT = {
    **ANY_FIT,
    "--method METHOD...": f"auto, {', '.join(METHODS)}; several run in turn",
    "--criterion likelihood|least_squares|log_det": "what to optimise (default: likelihood)",
    "--max-iterations N": "cap on each start's iterations",
}

SELECT = {
    "--average": "give an ensemble of the models that best predict unseen rows; use it to forecast",
    "--transform TRANSFORM...": "scales to compare: none, log, log1p, sqrt, or a Box-Cox power",
    "--regimes N|auto...": "numbers of regimes to compare (default: 1; with --average, auto)",
    "--hidden N...": "widths to compare (default: grow while the criterion falls)",
    "--criterion bic|aic|bic_star": "what to minimise; bic_star is a penalised mean squared error "
    "(default: bic)",
    "--rule search|ssm": "how to prune: a search that tries several removals, or the papers' quicker "
    "stepwise rule (default: search)",
}
BACKTEST = {
    "--start N": "rows of the first fit; if negative, all but so many",
    "--horizon N": "steps ahead (default: 1)",
    "--refit-every N": "origins between fits (default: fit once)",
    "--window N": "fit on the last N rows (default: all so far)",
    "--quantiles LEVEL...": "to predict (default: 0.05 0.95)",
}

# For `predict` and `forecast`.
COLUMNS = {
    "--quantiles LEVEL...": "add these quantiles (default: 0.05 0.95 for a forecast whose model was "
    "chosen for you)",
    "--exceed X...": "add the probability of exceeding each",
    "--volatility": "add the prediction's standard deviation",
    "--risk LEVEL...": "add the value at risk and the expected shortfall, such as at 0.01",
    "--regimes": "add the regimes' probabilities",
    "--experts": "add each regime's own prediction",
    "--average N": "mix the best N starts (default: 1)",
    **SEED,
}
PREDICT = {
    "--horizon N": "steps ahead (default: 1)",
    "--log-density": "add the log-density of each row's values; a low one marks an anomaly",
    **COLUMNS,
}
SUMS = {
    "--totals [COLUMN...]": "forecast the sums within these columns of --by; with no name, of all the series",
    "--cumulative": "forecast the running sum over the steps",
}

# For `autofit` and `fit_direct`.
AUTOMATIC = {
    "--every-column": "forecast each numeric column that has no other role",
    "--season X": "steps in a cycle; 1 for none (default: from the dates)",
    "--horizon N": "steps ahead for which it is scored and trained further (default: --steps)",
    "--direct": "train the network further even on few values, and keep it as a DirectFit",
    "--past-inputs COLUMN...": "columns that are known only up to the last row",
    "--holidays REGION": "learn the effects of its public holidays, such as DE or DE-BY",
    "--absent 0|missing": "what a date with no row means: no sales, or an unknown value",
    "--freq FREQ": "a pandas frequency such as D or h (default: from the dates)",
}

# Any of these makes `backtest` repeat that call. It has the other options already.
REPEATED = {"--autofit": "choose the model at each refit, as `forecast` does"} | {
    usage: text
    for usage, text in AUTOMATIC.items()
    if option_of(usage) not in ("season", "horizon", "freq")
}

# The rest are the commands' own.
STUDY = {
    "data": f"a CSV, text, spreadsheet or Parquet file, or one of: {', '.join(NAMES)}",
    "--quiet": "show no progress bar",
}
ONE_RESULT = {
    "--save FILE": "write the fit, for the other commands and for jh.load",
    "--holdout N": "leave out the last N rows, of each sequence, and score the fit on them",
    "--posterior laplace|nuts": "draw from the posterior too; --save and --holdout then use the draws",
    f"--information {'|'.join(INFORMATIONS)}": "for the standard errors; sandwich gives robust ones",
    "--checkpoint FILE": "record finished starts there, so that a killed run can resume",
}
SAVED = {
    "model": "a fit written by --save",
    "--output FILE": "write there, and not to standard output",
    "--append FILE": "first add these later rows to the saved fit's; nothing is refitted",
    "--revise": "let their values replace old ones of the same dates",
    "--drop NAME...": "then take these series out; with several columns in --by, north,tea or product=tea",
    "--save FILE": "write the fit as --append and --drop leave it, over the old one if you like",
}
ROWS = {"[data]": "a table with the same columns (default: the fit's own rows)", **BY}
INFERRED = {
    "--kind smoothed|filtered|predicted": "given all the rows, those up to this one, or those before it "
    "(default: smoothed)",
    "--last N": "only the last N rows, of each sequence",
}
FUTURE = {"--steps N": "how many rows", "--inputs FILE": "a table of the inputs' future values"}

# What the notation does not say.
SETTINGS = {
    "model": {"metavar": "FILE"},
    "--start": {"required": True},
    "--steps": {"required": True},
    "--seed": {"default": 0},
    "--append": {"action": "append"},
}


class Command(NamedTuple):
    """`sections` holds the arguments under each heading of the help. Every command takes READING too."""

    purpose: str
    example: str
    sections: dict[str, Table]


ONE_MODEL = {
    "data": STUDY | DESIGN,
    "model": MODEL,
    "a continuous state": STATE_SPACE,
    "estimation": FIT,
}
COMMANDS = {
    "fit": Command(
        "estimate a model and print its summary",
        "laser --lags 10 --regimes 2 --hidden 5 --prior auto --holdout 1000",
        {
            **ONE_MODEL,
            "results": ONE_RESULT | {"--estimates FILE": "write the parameters and errors as CSV"},
            "many series": {
                "--each": "give each sequence of --by its own parameters, where by default they share them",
                "--scores FILE": "with --each, write a row of scores for each, as CSV",
            },
        },
    ),
    "select": Command(
        "search for the smallest model that explains the data, or for an ensemble",
        "sunspots --lags 12",
        {
            "data": STUDY
            | {usage: text for usage, text in DESIGN.items() if "TRANSFORM" not in usage},
            "the search": SELECT,
            "model": ANY_MODEL,
            "estimation": ANY_FIT,
            "results": ONE_RESULT | {"--history FILE": "write the whole search as CSV"},
        },
    ),
    "backtest": Command(
        "refit a model as the rows arrive, and write its predictions as CSV",
        "gnp --lags 1 --regimes 2 --start -40 --refit-every 4 --probabilities regimes.csv",
        {
            **ONE_MODEL,
            "data": ONE_MODEL["data"]
            | {"data": f"{STUDY['data']}; or what `forecast` saved of one"},
            "in place of a model, that of `forecast`": REPEATED,
            "the backtest": BACKTEST,
            "results": {
                "--output FILE": "write the predictions there, and not to standard output",
                "--probabilities FILE": "write the regimes as known at each origin, as CSV",
                "--estimates FILE": "write the parameters of each fit, as CSV",
                "--by-series FILE": "for the model of `forecast`, write each series' MASE, WAPE, bias and "
                "coverage, as CSV",
                "--by-step FILE": "the same, for each step",
            },
        },
    ),
    "predict": Command(
        "predict each row from the rows before it, as CSV",
        "model.jaxhmm new.csv --quantiles 0.05 0.95",
        {
            "files": SAVED | ROWS,
            "the predictions": PREDICT,
        },
    ),
    "forecast": Command(
        "forecast a file of data, or from a saved fit, as CSV",
        "sales.csv --steps 12 --plot sales.png",
        {
            "files": {
                **SAVED,
                "model": "a file of data; or a fit written by --save",
                "--save FILE": f"{SAVED['--save FILE']}; or the model made for a file of data",
                "--data FILE": "start from the end of this table; rows dated after the fit's own "
                "continue those",
                "--plot FIGURE": "also draw the forecast, in a file that ends in .png, .svg or .pdf",
                **BY,
            },
            "the forecast": FUTURE | COLUMNS | SUMS,
            "its causes": {
                "--components": "add columns that sum to the mean: base, season, holidays and each input",
                "--effects FILE": "write the effect of each input and holiday on each series, as CSV",
                "--level LEVEL": "of the effects' intervals (default: 0.9)",
            },
            "for a file of data": {
                "--target COLUMN...": "what to forecast; several columns are each a series "
                "(default: the one numeric column)",
                **AUTOMATIC,
                "--quiet": "show no progress bar and no summary",
            },
        },
    ),
    "regimes": Command(
        "give each regime's probability on each row, as CSV",
        "model.jaxhmm --append today.csv --kind filtered --last 1",
        {"files": SAVED | ROWS, "the probabilities": INFERRED},
    ),
    "states": Command(
        "give the continuous states on each row, as CSV",
        "model.jaxhmm --quantiles 0.05 0.95",
        {
            "files": SAVED | ROWS,
            "the states": {
                **INFERRED,
                "--quantiles LEVEL...": "add these quantiles",
                "--nowcast": "give the targets instead, with their missing cells filled in",
            },
        },
    ),
    "rates": Command(
        "give the rates of a chain in continuous time, or a table that follows from them, as CSV",
        "model.jaxhmm --at sex=male --until 10",
        {
            "files": SAVED
            | {"--plot FIGURE": "also draw the fitted and the observed share in each regime"},
            "the table": {
                "--hazard-ratios": "give each transition input's ratio on each move",
                "--mean-stays": "give the mean length of a stay in each regime",
                "--until X": "give the total time in each regime up to then; inf for a whole life",
                "--at COLUMN=VALUE...": "values of the transition inputs (default: their means)",
                "--level LEVEL": "of the intervals (default: 0.95)",
            },
        },
    ),
    "simulate": Command(
        "draw a new series and its regimes, as CSV",
        "model.jaxhmm --steps 500 --seed 1",
        {"files": SAVED, "the series": FUTURE | SEED},
    ),
}

_TABLES = [READING, *(table for each in COMMANDS.values() for table in each.sections.values())]
# The usage of each option that is a flag of some command.
FLAGS = {option_of(usage): usage for table in _TABLES for usage in table if usage.startswith("--")}


def parser() -> Parser:
    """What it parses has an attribute for every command's options, which is None unless it was given.

    `names` is for a saved fit to fill in, with the columns in which its series are named by text.
    """
    root = Parser(
        prog="jaxhmm",
        description="Fit, select and forecast time series that change regime.",
        epilog="Example: jaxhmm forecast sales.csv --steps 12. Each command has its own --help.",
    )
    root.add_argument("--version", action="version", version=version("jaxhmm"))
    root.set_defaults(**dict.fromkeys([*FLAGS, "model", "names"]))
    commands = root.add_subparsers(dest="command", required=True, parser_class=CommandParser)
    for name, (purpose, example, sections) in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"Example: jaxhmm {name} {example}",
        )
        command.arguments = []
        sections = sections | {"reading files, where the file does not settle it": READING}
        for heading, table in sections.items():
            add = command.add_argument_group(heading).add_argument
            for usage, text in table.items():
                flag, settings = argument_of(usage)
                command.arguments.append(add(flag, help=text, **settings | SETTINGS.get(flag, {})))
    return root
