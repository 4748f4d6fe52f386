"""What `--store all` and `--shuffle` need of a job, and what a table's result says without them."""

from rfm_stream.engine.bound_task import Stream
from rfm_stream.engine.protocols import Source
from rfm_stream.errors import SettingsError
from rfm_stream.formats.options import Layout
from rfm_stream.fusion.randomness import ORDER_NOTE
from rfm_stream.settings import ALL_WINDOWS, Settings


def check_whole_table(settings: Settings, source: Source, layout: Layout) -> None:
    """Refuse a job that cannot be held or shuffled whole."""
    if not source.finite and (settings.shuffle or settings.store == ALL_WINDOWS):
        option = "--shuffle" if settings.shuffle else "--store all"
        raise SettingsError(f"{option} needs a source that ends: add --until-end")
    if not settings.shuffle:
        return

    needs_order = {
        "--state": settings.state,
        "--job": settings.job and not source.whole_file,
        "--changes": settings.changes,
        "--curve-length": settings.task.curve_length,
        "a source of timed samples": layout.shape is not None,
    }
    for what, is_given in needs_order.items():
        if is_given:
            raise SettingsError(f"--shuffle loses the order of the rows, which {what} needs")
    if settings.outliers:
        raise SettingsError(
            "--shuffle does not go with --outliers: save the result, and give it to `score`"
        )


def store_notes(stream: Stream) -> list[str]:
    if stream.sequence > stream.stored:
        return [f"{stream.coverage()}: --store all fuses them all"]
    return []


def table_notes(stream: Stream) -> list[str]:
    """Say where a key's result is not that of its whole table, split at random."""
    notes = store_notes(stream)
    if stream.follows_an_order():
        notes.append(f"{ORDER_NOTE}: for a baseline of the whole table, add --shuffle")
    return notes
