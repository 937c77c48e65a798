"""``steadystem batch``: many series with one set of settings."""

import argparse
from collections import Counter
from pathlib import Path
from typing import Any

from steadystem.cli import options
from steadystem.cli.terminal import BAD_INPUT, stop_on_interrupt, tell
from steadystem.model.finding import CHECK, DO_NOT_USE


def add_parser(subparsers: Any) -> None:
    text = "Fit many series with the same settings, and sum them up in one table."
    more = "A series that fails does not stop the rest, and a rerun skips those that are finished."
    parser = subparsers.add_parser("batch", help=text, description=f"{text} {more}")
    parser.add_argument(
        "inputs", nargs="+", metavar="SERIES", help="Each a stack, or a folder of frames."
    )
    options.add_output_options(parser)
    options.add_input_options(parser)
    options.add_earlier_options(parser, " Of a batch's folder, each series takes its own fit.")
    parser.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="Series to fit at once on this computer. Default: one for every two cores.",
    )
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="Use this dask.distributed cluster, whose workers must see the same files.",
    )
    options.add_settings_options(parser)


def run(args: argparse.Namespace) -> int:
    settings = options.settings_from(args)
    from steadystem.batch.files import TABLE, run_batch
    from steadystem.io.outputs import outdated_outputs

    counts: Counter[str] = Counter()
    with stop_on_interrupt() as stop:
        for row, fraction in run_batch(
            args.inputs,
            args.output,
            settings,
            detector=args.detector,
            pixel_size_nm=args.pixel_size,
            motion=args.motion,
            sample=args.sample,
            scheduler=args.scheduler,
            workers=args.workers,
            overwrite=args.overwrite,
            stop=stop,
        ):
            counts[row["status"]] += 1
            if row["status"] == "failed":
                tell(f"{fraction:4.0%} {row['series']}: failed. {row['error']}")
            elif not args.quiet:
                caution = ", with warnings" if row["warnings"] else ""
                if row.get("verdict") in (CHECK, DO_NOT_USE):
                    caution += f" ({row['verdict']})"
                tell(f"{fraction:4.0%} {row['series']}: {row['status']}{caution}")
            folder = Path(args.output, row["series"])
            if row["status"] == "done" and (outdated := outdated_outputs(folder)):
                tell(f"Warning: {folder}: {outdated}")
    print(
        f"{counts['done']} fitted, {counts['skipped']} skipped as finished, "
        f"{counts['failed']} failed. The table is {Path(args.output, TABLE)}."
    )
    return BAD_INPUT if counts["failed"] else 0
