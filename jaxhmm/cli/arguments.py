"""The commands' arguments. One that is left out takes the library's default."""

import argparse
from functools import cache
from importlib.metadata import version
from typing import Any

from jaxhmm.cli import values
from jaxhmm.cli.parsing import Command, Parser
from jaxhmm.data.datasets import NAMES
from jaxhmm.fitting.estimators.methods import METHODS
from jaxhmm.models.families.catalogue import FAMILIES
from jaxhmm.models.families.garch import STARTS
from jaxhmm.models.transitions.dwell import KINDS
from jaxhmm.results.uncertainty.curvature import INFORMATIONS


def parser() -> Parser:
    root = Parser(
        prog="jaxhmm",
        description="Fit, select and forecast time series that change regime.",
        epilog="Example: jaxhmm forecast sales.csv --steps 12. Each command has its own --help.",
    )
    root.add_argument("--version", action="version", version=version("jaxhmm"))
    commands = root.add_subparsers(dest="command", required=True, parser_class=Command)

    def command(name: str, purpose: str, example: str) -> Command:
        return commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"Example: jaxhmm {name} {example}",
        )

    fit = command(
        "fit",
        "estimate a model and print its summary",
        "laser --lags 10 --regimes 2 --hidden 5 --prior auto --holdout 1000",
    )
    model, estimation = _study(fit)
    _one_model(model, estimation)
    _ending(fit, estimation)
    many = fit.group("many series")
    many(
        "--each",
        action="store_true",
        help="give each sequence of --by its own parameters, where by default they share them",
    )
    many("--scores", metavar="FILE", help="with --each, write a row of scores for each, as CSV")
    fit.add_argument(
        "--estimates", metavar="FILE", help="write the parameters and their errors as CSV"
    )

    select = command(
        "select", "search for the smallest model that explains the data", "sunspots --lags 12"
    )
    model, estimation = _study(select)
    _ending(select, estimation)
    model(
        "--regimes",
        type=int,
        nargs="+",
        metavar="N",
        help="numbers of regimes to compare (default: 1)",
    )
    model(
        "--hidden",
        type=int,
        nargs="+",
        metavar="N",
        help="widths to compare (default: grow while the criterion falls)",
    )
    estimation(
        "--criterion",
        choices=["bic", "aic", "bic_star"],
        help="what to minimise; bic_star is a penalised mean squared error (default: bic)",
    )
    estimation(
        "--rule",
        choices=["search", "ssm"],
        help="how to prune: a search that tries several removals, or the "
        "papers' quicker stepwise rule (default: search)",
    )
    estimation("--history", metavar="FILE", help="write the whole search as CSV")

    backtest = command(
        "backtest",
        "refit a model as the rows arrive, and write its predictions as CSV",
        "gnp --lags 1 --regimes 2 --start -40 --refit-every 4 --probabilities regimes.csv",
    )
    _one_model(*_study(backtest))
    _origins(backtest)

    predict = command(
        "predict",
        "predict each row from the rows before it, as CSV",
        "model.jaxhmm new.csv --quantiles 0.05 0.95",
    )
    _use(predict)
    _appending(predict)
    predict.add_argument(
        "data", nargs="?", help="a table with the same columns (default: the fit's own rows)"
    )
    predict.add_argument("--horizon", type=int, metavar="N", help="steps ahead (default: 1)")
    _columns(predict)

    forecast = command(
        "forecast",
        "forecast a file of data, or from a saved fit, as CSV",
        "sales.csv --steps 12 --plot sales.png",
    )
    _future(forecast, "a file of data; or a fit written by --save")
    _appending(forecast, "; or the model made for a file of data")
    forecast.add_argument(
        "--plot", type=values.figure, metavar="FILE", help="also draw it, as .png, .svg or .pdf"
    )
    automatic = forecast.group("for a file of data")
    automatic(
        "--target",
        nargs="+",
        metavar="COLUMN",
        help="what to forecast; several columns are each a series (default: the one numeric column)",
    )
    automatic(
        "--every-column",
        action="store_const",
        const=True,
        help="forecast each numeric column that has no other role",
    )
    automatic(
        "--season",
        type=float,
        metavar="N",
        help="steps in a cycle; 1 for none (default: from the dates)",
    )
    automatic(
        "--horizon",
        type=int,
        metavar="N",
        help="steps ahead for which it is scored and trained further (default: --steps)",
    )
    automatic(
        "--direct",
        action="store_const",
        const=True,
        help="train the network further even on few values, and keep it as a DirectFit",
    )
    automatic(
        "--past-inputs",
        nargs="+",
        metavar="COLUMN",
        help="columns that are known only up to the last row",
    )
    automatic(
        "--absent",
        type=lambda word: 0 if word == "0" else word,
        choices=(0, "missing"),
        help="what a date with no row means: no sales, or an unknown value",
    )
    automatic("--freq", help="a pandas frequency such as D or h (default: from the dates)")
    automatic("--quiet", action="store_true", help="show no progress bar and no summary")
    forecast.add_argument(
        "--data",
        metavar="FILE",
        help="start from the end of this table; rows dated after the fit's own continue those",
    )
    _columns(forecast)

    regimes = command(
        "regimes",
        "give each regime's probability on each row, as CSV",
        "model.jaxhmm --append today.csv --kind filtered --last 1",
    )
    _use(regimes)
    _appending(regimes)
    regimes.add_argument(
        "data", nargs="?", help="a table with the same columns (default: the fit's own rows)"
    )
    regimes.add_argument(
        "--kind",
        choices=["smoothed", "filtered", "predicted"],
        help="given all the rows, those up to this one, or those before it (default: smoothed)",
    )
    regimes.add_argument(
        "--last", type=int, metavar="N", help="only the last N rows, of each sequence"
    )
    _by(regimes.add_argument)
    _reading(regimes)

    simulate = command(
        "simulate", "draw a new series and its regimes, as CSV", "model.jaxhmm --steps 500 --seed 1"
    )
    _future(simulate)
    _appending(simulate)
    for each in (fit, select, backtest, predict, forecast, simulate):
        each.add_argument(
            "--seed",
            type=int,
            default=0,
            metavar="N",
            help="the same seed gives the same result (default: 0)",
        )
        _reading(each)
    root.commands += commands.choices.values()
    return root


@cache
def all_flags() -> set[str]:
    arguments = (each for command in parser().commands for each in command.arguments)
    return {flag for each in arguments for flag in each.option_strings}


def _one_model(model: Any, estimation: Any) -> None:
    model("--regimes", type=int, metavar="N", help="number of regimes (default: 1)")
    model(
        "--hidden",
        type=int,
        nargs="+",
        metavar="N",
        help="hidden units, for all regimes or for each (default: 0, a linear expert)",
    )
    model("--depth", type=int, metavar="N", help="hidden layers (default: 1)")
    model(
        "--mean-adjusted",
        action="store_const",
        const=True,
        help="Hamilton's autoregression, in which each lag is taken from its own regime's mean",
    )
    model(
        "--random",
        nargs="+",
        metavar="NAME",
        help="what differs between the sequences of --by: intercept, a regressor, or transition",
    )
    model(
        "--smooth",
        type=values.spline,
        nargs="+",
        metavar="NAME[:PERIOD]",
        help="inputs that get a penalised spline, cyclic if given a period",
    )
    model(
        "--fixed",
        type=values.fixed,
        nargs="+",
        metavar="NAME=VALUE",
        help="hold these parameters, such as 'q[1->0]=0'",
    )
    estimation(
        "--method",
        nargs="+",
        choices=["auto", *METHODS],
        metavar="NAME",
        help=f"auto, {', '.join(METHODS)}; several run in turn",
    )
    estimation(
        "--criterion",
        choices=["likelihood", "least_squares", "log_det"],
        help="what to optimise (default: likelihood)",
    )
    estimation("--max-iterations", type=int, metavar="N", help="cap on each start's iterations")


def _ending(command: Command, estimation: Any) -> None:
    """What becomes of the one fit that a command makes."""
    command.add_argument(
        "--save", metavar="FILE", help="write the fit, for the other commands and for jh.load"
    )
    command.add_argument(
        "--holdout",
        type=int,
        metavar="N",
        help="leave out the last N rows, of each sequence, and score the fit on them",
    )
    estimation(
        "--posterior",
        choices=["laplace", "nuts"],
        help="draw from the posterior too; --save and --holdout then use the draws",
    )
    estimation(
        "--information",
        choices=INFORMATIONS,
        metavar="KIND",
        help="for the standard errors: observed, gauss_newton, outer_product, or sandwich for robust ones",
    )
    estimation(
        "--checkpoint",
        metavar="FILE",
        help="record finished starts there, so that a killed run can resume",
    )


def _study(command: Command) -> tuple[Any, Any]:
    command.add_argument(
        "data", help=f"a CSV, text, spreadsheet or Parquet file, or one of: {', '.join(NAMES)}"
    )
    command.add_argument("--quiet", action="store_true", help="show no progress bar")

    data = command.group("data")
    data(
        "--target",
        nargs="+",
        metavar="COLUMN",
        help="what to predict (default: every numeric column that is not an input)",
    )
    data(
        "--lags",
        type=values.lags,
        metavar="P",
        help="the target's lags: P for 1 to P, a list such as 1,4,24, or '24,' for that one (default: none)",
    )
    data(
        "--inputs", nargs="+", metavar="COLUMN", help="regressors: COLUMN at lag 0, or COLUMN:LAGS"
    )
    data(
        "--transition-inputs",
        nargs="+",
        metavar="COLUMN",
        help="what drives the transitions, written like --inputs",
    )
    _by(data)
    data(
        "--transform",
        type=values.transform,
        metavar="NAME",
        help="model the target's log, log1p, sqrt, or Box-Cox transform of this power",
    )
    data(
        "--difference",
        type=int,
        nargs="+",
        metavar="LAG",
        help="model its differences at these lags",
    )
    data(
        "--harmonics",
        type=values.harmonic,
        nargs="+",
        metavar="PERIOD:ORDER",
        help="sines and cosines as inputs, such as 24:2",
    )
    data(
        "--transition-harmonics",
        type=values.harmonic,
        nargs="+",
        metavar="PERIOD:ORDER",
        help="the same, to drive the transitions",
    )
    data(
        "--known-regimes", metavar="COLUMN", help="the regime of some rows, from 0; empty elsewhere"
    )
    data(
        "--continuous-time",
        nargs="?",
        const=True,
        metavar="COLUMN",
        help="the rows are at irregular times: those of this column, or else the file's dates",
    )
    data("--freq", help="a pandas frequency such as D or h; absent times become missing rows")

    model = command.group("model")
    model(
        "--family",
        type=values.family,
        choices=values.FamilyNames(FAMILIES),
        metavar="NAME",
        help=f"the distribution of the targets: {', '.join(FAMILIES)}; or one for each, such as "
        "step=gamma,angle=von_mises or a+b+c=multinomial (default: gaussian)",
    )
    model(
        "--zero-inflated",
        nargs="*",
        metavar="COLUMN",
        help="give these a mass at zero; with no name, all that can have one",
    )
    model("--components", type=int, metavar="N", help="of a gaussian_mixture (default: 2)")
    model(
        "--trials",
        type=values.trials,
        metavar="N",
        help="of a binomial or multinomial: a number, or one of --inputs",
    )
    model(
        "--link-lags",
        action=argparse.BooleanOptionalAction,
        help="put the target's lags through its link (default: by family)",
    )
    model(
        "--partial-rows",
        action=argparse.BooleanOptionalAction,
        help="count a row's other targets when some are missing (the default)",
    )
    model(
        "--garch",
        nargs="?",
        const=True,
        choices=["gjr"],
        help="a variance that follows the recent errors; with gjr, falls may move it more than rises",
    )
    model(
        "--garch-start",
        choices=STARTS,
        help="the first variance (default: sample for one regime, unconditional for several)",
    )
    model(
        "--moving-average",
        type=values.lags,
        metavar="Q",
        help="lags of the error that enter the mean, written like --lags (default: none)",
    )
    model(
        "--dwell",
        choices=KINDS,
        help="the distribution of the length of a stay in a regime (default: geometric)",
    )
    model(
        "--sub-states",
        type=int,
        metavar="N",
        help="the stay up to which that distribution is exact (default: from the data)",
    )
    model(
        "--activation",
        choices=["tanh", "sigmoid", "relu"],
        help="of the hidden units (default: tanh)",
    )
    model(
        "--skip",
        action="store_const",
        const=True,
        help="put a linear expert beside the hidden units",
    )
    model(
        "--covariance",
        choices=["full", "diagonal", "spherical"],
        help="for several targets (default: full)",
    )
    model(
        "--initial",
        choices=["stationary", "uniform", "free"],
        help="the distribution of the first regime (default: stationary)",
    )
    model(
        "--shared",
        nargs="+",
        metavar="NAME",
        help="what does not switch: variance, intercept, or a regressor's name",
    )
    model(
        "--no-intercept",
        dest="intercept",
        action="store_const",
        const=False,
        help="leave the intercepts out",
    )

    estimation = command.group("estimation")
    estimation(
        "--prior",
        type=values.setting_of_prior,
        nargs="+",
        metavar="SETTING",
        help="auto, or changes to it such as stays=20; use it to forecast (default: none)",
    )
    estimation(
        "--restarts", type=int, metavar="N", help="random starts (default: suited to the model)"
    )
    estimation(
        "--weight-decay",
        type=float,
        metavar="X",
        help="penalty on the squared weights (default: 0)",
    )
    return model, estimation


def _origins(command: Command) -> None:
    add = command.group("the backtest")
    add(
        "--start",
        type=int,
        required=True,
        metavar="N",
        help="rows of the first fit; if negative, all but so many",
    )
    add("--horizon", type=int, metavar="N", help="steps ahead (default: 1)")
    add("--refit-every", type=int, metavar="N", help="origins between fits (default: fit once)")
    add("--window", type=int, metavar="N", help="fit on the last N rows (default: all so far)")
    add(
        "--quantiles",
        type=float,
        nargs="+",
        metavar="LEVEL",
        help="to predict (default: 0.05 0.95)",
    )
    add("--output", metavar="FILE", help="write the predictions there, and not to standard output")
    add("--probabilities", metavar="FILE", help="write the regimes as known at each origin, as CSV")
    add("--estimates", metavar="FILE", help="write the parameters of each fit, as CSV")


def _by(add: Any) -> None:
    add("--by", nargs="+", metavar="COLUMN", help="what names each sequence, in a table of several")


def _use(command: Command, source: str = "a fit written by --save") -> None:
    command.add_argument("model", metavar="FILE", help=source)
    command.add_argument("--output", metavar="FILE", help="write there, and not to standard output")


def _appending(command: Command, also_saved: str = "") -> None:
    command.add_argument(
        "--append",
        action="append",
        metavar="FILE",
        help="first add these later rows to the saved fit's; nothing is refitted",
    )
    command.add_argument(
        "--save",
        metavar="FILE",
        help=f"write the fit with the rows of --append, over the old one if you like{also_saved}",
    )


def _future(command: Command, *source: str) -> None:
    _use(command, *source)
    command.add_argument("--steps", type=int, required=True, metavar="N", help="how many rows")
    command.add_argument("--inputs", metavar="FILE", help="a table of the inputs' future values")


def _columns(command: Command) -> None:
    add = command.add_argument
    _by(add)
    add(
        "--quantiles",
        type=float,
        nargs="+",
        metavar="LEVEL",
        help="add these quantiles (default: 0.05 0.95 for a forecast whose model was chosen for you)",
    )
    add(
        "--exceed", type=float, nargs="+", metavar="X", help="add the probability of exceeding each"
    )
    add("--volatility", action="store_true", help="add the prediction's standard deviation")
    add(
        "--risk",
        type=float,
        nargs="+",
        metavar="LEVEL",
        help="add the value at risk and the expected shortfall, such as at 0.01",
    )
    add("--regimes", action="store_true", help="add the regimes' probabilities")
    add("--experts", action="store_true", help="add each regime's own prediction")
    add("--average", type=int, metavar="N", help="mix the best N starts (default: 1)")


def _reading(command: Command) -> None:
    add = command.group("reading files, where the file does not settle it")
    add(
        "--time",
        nargs="+",
        metavar="COLUMN",
        help="the time column, or its parts from the year down",
    )
    add(
        "--no-time",
        dest="time",
        action="store_const",
        const=False,
        help="keep the rows as they are",
    )
    add(
        "--missing",
        type=values.mark,
        nargs="+",
        action="extend",
        metavar="MARK",
        help="more marks for a missing value, such as -999; or height=99 for one column",
    )
    add("--text", nargs="+", action="extend", metavar="COLUMN", help="columns to keep as written")
    add(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2024 is in February",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add(
        "--separator",
        type=lambda text: text.replace("\\t", "\t"),
        metavar="CHAR",
        help="between cells; \\t is a tab",
    )
    add(
        "--header",
        type=lambda text: int(text) or False,
        metavar="LINE",
        help="the line of the names; 0 for none",
    )
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="NAME", help="of a workbook")
