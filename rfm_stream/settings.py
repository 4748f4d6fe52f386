"""The settings of a run. Each field is a flag, an RFM_* variable and a key of the TOML file.

`--help` is built from this module, so it must stay light to import.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from rfm_stream.estimators.registry import estimator_help
from rfm_stream.formats.options import Reading

OutputFormat = Literal["json", "msgpack"]
DEFAULT_WINDOW = 1000
MOST_WINDOW = 2**31 - 1
DEFAULT_STORE = 1000
ALL_WINDOWS = 2**40  # the store of `--store all`, which memory limits long before it is full
SERIES = "series"  # the name of the task of `watch`, in results and in stored settings
NOWHERE = ""  # the address of a sink that is switched off


class TaskOptions(Struct, frozen=True, kw_only=True):
    """What to estimate. None leaves the choice to the task."""

    task: Annotated[str, Meta(description="scatter, location, curves or clusters.")] = "scatter"
    estimator: Annotated[str | None, Meta(description=estimator_help())] = None
    fusion: Annotated[
        str | None,
        Meta(description="reweighted (default); deepest or deepest40; for clusters, trimmed."),
    ] = None
    clusters: Annotated[int | None, Meta(description="Number of clusters.")] = None
    trim: Annotated[
        float | None, Meta(description="Share of a window's rows to trim: curves and clusters.")
    ] = None
    fusion_trim: Annotated[
        float | None,
        Meta(description="Share of the stored centres to trim: clusters."),
    ] = None
    shape: Annotated[
        Literal["spherical", "elliptical"] | None,
        Meta(description="Of clusters. Elliptical ones each have their own size and shape."),
    ] = None
    centres: Annotated[
        tuple[str, ...] | None,
        Meta(
            description="Start a cluster here, and name it: NAME=VALUE,VALUE. Repeat for each.",
            extra={"whole": True},
        ),
    ] = None
    curve_length: Annotated[
        int | None, Meta(description="Fold a series of single values into curves of this length.")
    ] = None
    grid: Annotated[
        tuple[str, ...] | None, Meta(description="Where a curve's points lie, as 0,0.1,0.5.")
    ] = None
    target: Annotated[
        str | None, Meta(description="Regress this column on the others: scatter.")
    ] = None
    sensitivity: Annotated[
        float | None, Meta(description="Share of clean rows that may be flagged. Default: 0.001.")
    ] = None


class Settings(Struct, frozen=True, kw_only=True):
    """All that a command was told, whether by flags, by variables or in a file."""

    source: str = "-"
    task: TaskOptions = field(default_factory=TaskOptions)
    reading: Reading = field(default_factory=Reading)

    window: Annotated[int, Meta(ge=1, le=MOST_WINDOW, description="Rows in a window.")] = (
        DEFAULT_WINDOW
    )
    store: Annotated[
        int,
        Meta(
            ge=1,
            le=ALL_WINDOWS,
            description="Windows kept for each key, or all of a file's.",
            extra={"all": True},
        ),
    ] = DEFAULT_STORE
    shuffle: Annotated[
        bool, Meta(description="Make a file's windows random subsamples. Implies --store all.")
    ] = False
    to: Annotated[
        str,
        Meta(description="Where results go: a path, - or a kafka:// topic. watch has no default."),
    ] = "-"
    to_format: Annotated[OutputFormat, Meta(description="Encoding of all output.")] = "json"
    outliers: Annotated[
        str | None, Meta(description="Score every record, and send the outliers here.")
    ] = None
    changes: Annotated[
        str | None, Meta(description="Send each lasting change of the baseline here.")
    ] = None
    dead_letters: Annotated[str | None, Meta(description="Send rejected records here.")] = None
    each: Annotated[bool, Meta(description="Publish a result after every window.")] = False
    interval: Annotated[
        float, Meta(ge=0, le=3600, description="Least seconds between checkpoints.")
    ] = 0.1
    until_end: Annotated[
        bool, Meta(description="Stop at the topic's present end, and publish the final result.")
    ] = False
    incidents: Annotated[
        str, Meta(description="Where incidents go. A Kafka job also writes JOB.incidents.")
    ] = "-"
    situations: Annotated[
        str | None,
        Meta(description="Where situations go. A Kafka job also writes JOB.situations."),
    ] = None
    notify_per: Annotated[
        Literal["incident", "situation"], Meta(description="What --notify tells of.")
    ] = "incident"
    severity: Annotated[
        tuple[str, ...] | None,
        Meta(description="An alert's level from a score on, as info=0,critical=5. Else: warning."),
    ] = None
    notify: Annotated[
        tuple[str, ...] | None,
        Meta(
            description="alertmanager+http://HOST:PORT, or the URL of a webhook. Repeat for more.",
            extra={"secret": True, "urls": True},
        ),
    ] = None
    report: Annotated[
        str | None, Meta(description="Write an HTML report: for a file, or with --until-end.")
    ] = None
    season: Annotated[
        str, Meta(description="The length of the cycle, such as 1d; auto; or none.")
    ] = "auto"
    min_score: Annotated[float, Meta(gt=0, description="Raise it for fewer incidents.")] = 1.0
    accept_after: Annotated[
        str | None,
        Meta(description="A change that lasts this long, such as 6h, is the new normal."),
    ] = None
    job: Annotated[
        str | None, Meta(description="Make a Kafka run durable: names its group and its topics.")
    ] = None
    start: Annotated[
        Literal["earliest", "latest"], Meta(description="Where a new job starts in a topic.")
    ] = field(default="earliest", name="from")
    on_gap: Annotated[
        Literal["fail", "skip"], Meta(description="What to do when unread records were deleted.")
    ] = "fail"
    state: Annotated[str | None, Meta(description="Keep state in this SQLite file.")] = None
    workers: Annotated[
        Annotated[int, Meta(ge=1, le=1024)] | None,
        Meta(description="Estimator threads. Default: the CPUs available."),
    ] = None
    max_keys: Annotated[
        int, Meta(ge=1, description="Records of keys beyond this many are rejected.")
    ] = 100_000
    max_memory: Annotated[
        int, Meta(ge=1, description="Megabytes that waiting rows and stores may hold.")
    ] = 4096
    key_expiry: Annotated[
        Annotated[float, Meta(gt=0)] | None,
        Meta(description="Forget a key after this many idle seconds. Default: never."),
    ] = None
    http: Annotated[
        str | None, Meta(description="Serve metrics, health and the live page on [HOST:]PORT.")
    ] = None
    metric_keys: Annotated[
        int, Meta(ge=0, description="Most keys whose fused values are exported as metrics.")
    ] = 20
    kafka_config: Annotated[
        str | None, Meta(description="A client.properties file, for TLS and SASL.")
    ] = None
    log_format: Annotated[Literal["text", "json"], Meta(description="Form of log lines.")] = "text"
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"], Meta(description="Least level to log.")
    ] = "info"

    @property
    def watching(self) -> bool:
        """Whether this is a job of `watch`, which reports incidents, and not one of `run`."""
        return self.task.task == SERIES
