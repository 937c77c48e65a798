"""``steadystem precision``: the spread of equivalent distances, also against frame count."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from steadystem.cli import options
from steadystem.cli.terminal import progress_bar, stop_on_interrupt, tell, tell_findings
from steadystem.errors import InputError, Stopped
from steadystem.model.progress import finish

if TYPE_CHECKING:
    from steadystem.io import Work

_SUFFIXES = (".csv", ".png", ".svg")


def add_parser(subparsers: Any) -> None:
    text = "Measure precision: the spread of the distances between equivalent atoms."
    parser = subparsers.add_parser("precision", help=text, description=text)
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="The folder or result.h5 of a fit; or a series, which is fitted first.",
    )
    options.add_output_options(parser, required=False)
    pairs = parser.add_argument_group("which pairs")
    pairs.add_argument(
        "--vector",
        dest="vectors",
        action="append",
        type=options.numbers,
        metavar="DY,DX",
        help="From an atom to an equivalent one, in pixels. May be repeated. "
        "Default: found from the atoms.",
    )
    pairs.add_argument(
        "--kind", type=int, metavar="N", help="Only this kind of column; 0 is the strongest."
    )
    pairs.add_argument(
        "--margin",
        type=float,
        metavar="SHARE",
        default=argparse.SUPPRESS,
        help="The share of each side to leave out at the edges. Default: 0.08.",
    )
    study = parser.add_argument_group("against frame count", "Each of these implies --study.")
    study.add_argument(
        "--study", action="store_true", help="Also fit disjoint groups of 1, 2, 4, … frames."
    )
    study.add_argument("--sizes", type=options.numbers, metavar="K,...", help="Frames per group.")
    study.add_argument("--max-groups", type=int, metavar="N", help="Most groups of each size.")
    study.add_argument(
        "--scheduler", metavar="ADDRESS", help="Fit the groups on this dask.distributed cluster."
    )
    options.add_input_options(parser)
    options.add_settings_options(parser)


def run(args: argparse.Namespace) -> int:
    from steadystem import io

    groups = {name: getattr(args, name) for name in ("sizes", "max_groups", "scheduler")}
    studying = args.study or any(value is not None for value in groups.values())
    if args.output is None:
        _measure(args, groups, studying)
        return 0
    stems = ("precision", "distances") if studying else ("distances",)
    names = [stem + suffix for stem in stems for suffix in _SUFFIXES]
    with io.output_folder(args.output, args.overwrite, names):
        _save(Path(args.output).expanduser(), _measure(args, groups, studying))
    return 0


def _measure(args: argparse.Namespace, groups: dict[str, Any], studying: bool) -> dict[str, Any]:
    """Print the precision, and give a function that draws each figure, by its files' stem."""
    from steadystem.batch.study import precision_study_steps
    from steadystem.measurement.precision import precision
    from steadystem.plots.precision import draw_distances, draw_study

    pairs = {name: getattr(args, name) for name in ("vectors", "kind", "margin") if name in args}
    work = _saved_work(args) or _fitted_work(args)
    assert work.result is not None
    measured = precision(work.result, **pairs)
    print(measured, flush=True)
    tell_findings(work.result.findings)
    drawings = {"distances": lambda figure: draw_distances(figure, measured)}
    if studying:
        if work.series is None:
            raise InputError(
                f"The frames of {args.inputs[0]} have moved or changed. "
                "Name the series itself in place of the result."
            )
        with progress_bar(args.quiet) as show, stop_on_interrupt() as stop:
            steps = precision_study_steps(
                work.series, work.result.settings, work.result, **pairs, **groups, stop=stop
            )
            study = finish(steps, show)
        print(f"\n{study}")
        drawings["precision"] = lambda figure: draw_study(figure, study)
    return drawings


def _saved_work(args: argparse.Namespace) -> Work | None:
    """The fit that the input names, or None if the input is a series."""
    from steadystem import io

    path = Path(args.inputs[0]).expanduser()
    if path.is_dir() or path.name in ("atoms.csv", "summary.json"):
        path = (path if path.is_dir() else path.parent) / "result.h5"
        if not path.exists():
            return None
    elif path.suffix.lower() != ".h5" and not io.is_work_file(path):
        return None
    if len(args.inputs) > 1:
        raise InputError("Name one result at a time. steadystem batch makes a table of many.")
    work = io.load_work(path)
    if work.result is None:
        raise InputError(f"{path} holds no fit yet. Open it in napari and refine it first.")
    if args.detector or options.settings_from(args, work.result.settings) != work.result.settings:
        raise InputError(
            f"{path} is already fitted, so settings cannot change it. Name the series to fit again."
        )
    size = args.pixel_size or work.result.pixel_size_nm
    return replace(work, result=replace(work.result, pixel_size_nm=size))


def _fitted_work(args: argparse.Namespace) -> Work:
    from steadystem import io, pipeline

    settings = options.settings_from(args)
    series = options.series_from(args, args.inputs)
    with progress_bar(args.quiet) as show, stop_on_interrupt() as stop:
        result = finish(pipeline.fit_steps(series, settings, stop=stop), show)
    if stop.is_set():
        raise Stopped
    return io.Work(series, settings, result=result)


def _save(folder: Path, drawings: dict[str, Any]) -> None:
    from matplotlib.figure import Figure

    from steadystem import io
    from steadystem.plots.export import plot_bytes

    contents: dict[str, bytes] = {}
    for stem, draw in drawings.items():
        table = draw(figure := Figure((6, 3.6)))
        contents |= {stem + suffix: plot_bytes(figure, table, suffix) for suffix in _SUFFIXES}
    with io.atomic_together(folder / name for name in contents) as drafts:
        for draft, content in zip(drafts, contents.values(), strict=True):
            draft.write_bytes(content)
    for stem in drawings:
        tell(f"Wrote {folder / stem}{', '.join(_SUFFIXES)}")
    if "precision" not in drawings and (folder / "precision.csv").exists():
        tell(f"Warning: {folder / 'precision.csv'} and its figures are from an earlier run.")
