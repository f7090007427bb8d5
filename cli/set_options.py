"""The options that choose sets, and those that the reading commands have for repair files."""

import click

from .options import COUNT, PATH, once, paths_argument, together

sources = together(
    paths_argument("sources", "SOURCE...", required=True),
    click.option(
        "--set", metavar="NAME_OR_ID", multiple=True, callback=once, help="Handle only this set."
    ),
    click.option(
        "--match",
        metavar="GLOB",
        multiple=True,
        callback=once,
        help="Handle only the sets whose names match, such as 'db-2024-*'.",
    ),
)
"""Passes `sources`, `set` and `match`."""

ago = click.option(
    "--ago",
    type=COUNT,
    default=0,
    metavar="N",
    help="Repair files: use the state of N updates ago.",
)
search = click.option(
    "--search",
    multiple=True,
    type=PATH,
    metavar="PATH",
    help="Repair files: also look for blocks in this folder, image or device; may be repeated.",
)
