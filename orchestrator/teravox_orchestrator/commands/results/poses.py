"""`teravox poses`: plan the acquisition of a dark-field scan."""

from typing import Annotated

import typer


def command(
    table: Annotated[
        str | None, typer.Argument(help="The CSV file to write. Absent: print the table.")
    ] = None,
    strength: Annotated[int, typer.Option(min=2, max=21, help="Of the spherical design.")] = 13,
    points: Annotated[
        int | None,
        typer.Option(
            min=2, max=400, help="Of the design, two for each axis. Absent: 94 at strength 13."
        ),
    ] = None,
    views_per_axis: Annotated[
        int, typer.Option(min=1, max=3600, help="Over 360°. An odd count repeats no ray.")
    ] = 45,
    max_elevation_deg: Annotated[
        float,
        typer.Option(min=0, max=90, help="How far the cradle tilts the beam from the xy plane."),
    ] = 41.6,
) -> None:
    """Plan the poses of a dark-field scan, and say how well they determine the fibres."""
    from teravox import storage, urls
    from teravox.darkfield import poses, sphere
    from teravox.errors import InputError
    from teravox.formats import text
    from teravox_orchestrator.commands.targets import require_safe

    url = urls.absolute(table) if table else None
    if url and storage.exists(url):
        raise InputError(f"{table} exists, and may describe a scan. Remove it, or name another.")
    if url:
        require_safe(url)
    axes = sphere.design_axes(strength, points)
    reachable = poses.plan_poses(axes, views_per_axis, max_elevation_deg)
    condition = poses.validate_poses(reachable.vectors, "This plan").condition()
    rows = (reachable.vectors.reshape(len(reachable), -1).round(9) + 0.0).tolist()
    content = text.csv_text([("view", *poses.COLUMNS), *((n, *row) for n, row in enumerate(rows))])
    if url:
        storage.write(url, content.encode())
    else:
        typer.echo(content, nl=False)
    lines = (
        f"{len(reachable):,} of {len(axes) * views_per_axis:,} views about {len(axes)} axes lie "
        f"within ±{max_elevation_deg:g}°.",
        f"Condition number: {condition:.1f} (the best is {poses.BEST_CONDITION:g}).",
        *poses.condition_warnings(condition),
    )
    typer.echo("\n".join(lines), err=url is None)
