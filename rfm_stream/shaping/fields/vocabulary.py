"""Every word by which the role of a field is guessed, in lower case and without separators.

A list that begins with COLUMN serves the choice of a row's columns, and the others serve the
inference of a shape. A word that both know is written once, in a private list that both extend.
"""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Objects and arrays, by what they hold.

WRAPPERS = _words(
    "fields payload data body values value object decodedpayload uplinkmessage telemetry metrics "
    "readings measurements messages message series points datapoints records items results result "
    "after state reported newstate event eventdata d samples sensors tags"
)
LABEL_HOLDERS = _words("tags labels dimensions metric tag dims")
METADATA = _words(
    "metadata meta header headers context agent ecs metricset settings rxmetadata rxinfo txinfo "
    "systemproperties annotations oldstate before locations networkids "
    "metadataversion transaction schema exemplars"
)
PAIR_HOLDERS = _words("value values points datapoints")  # of a time and a value, by place

# Values. Such a name says that the field is the value, but not what it measures.

COLUMN_VALUES = _words("value values val v reading")
VALUES = COLUMN_VALUES | _words(
    "measurement measure state payload gauge counter doublevalue "
    "floatvalue intvalue longvalue numericvalue numvalue valuenum metricvalue measurevalue "
    "tagvalue varvalue sensorvalue pointvalue datavalue "
    "asdouble asint double float body result wert messwert valeur valor pv"
)
STATISTICS = _words("min max sum count mean avg average median minimum maximum stddev last rate")
MEASURE_UNITS = _words(
    "none count percent bytes seconds celsius fahrenheit kelvin degc degf milliseconds "
    "microseconds bits watt watts volt volts ampere pascal meter meters"
)

_ANGLES = _words("winddir wdir wd heading azimuth yaw")
ANGLES = _ANGLES | _words("winddirection winddeg windbearing")
# These are looser, since a column's values must also lie on the circle, and it is only warned of.
COLUMN_ANGLES = _ANGLES | _words("direction dir bearing angle course")

# Time. A stamp is a moment, while a time may also be how long something took.

_STAMPS = _words("timestamp ts datetime epoch")
STAMPS = _STAMPS | _words("timestamps stamp zeitstempel eventtime unixtime")
TIMES = STAMPS | _words("time times t date clock dt at when tm utc zeit datum fecha hora heure")
COLUMN_STAMPS = _STAMPS | _words("date")
# Enough for a column whose values are of the size of Unix times.
COLUMN_CLOCKS = COLUMN_STAMPS | _words("time t at ms millis nano created updated")
# Enough for a column that rises evenly. A temperature is called T or Ts too.
COLUMN_ELAPSED = _words("time t ts")

TIME_UNITS = _words(
    "ms us ns s sec secs seconds millis milliseconds micros nano nanos unix utc local iso gmt in"
)
ELAPSED_TIMES = TIMES | _words("elapsed seconds millis")
ALL_OF_TIME = ELAPSED_TIMES | TIME_UNITS | _words("min h hours minutes")
LATER_TIMES = _words(
    "received receive recv enqueued enqueue ingest ingested ingestion processed processing server "
    "published publish inserted created arrival arrived sent broker changed export exported"
)
OTHER_TIMES = _words("start stop end expires expiry boot birth installed since until next reset")
HOURS = _words("hour hr")
CALENDAR = (
    _words("year yr yyyy"),
    _words("month mon mo"),
    _words("day dy"),
    HOURS,
    _words("minute min"),
    _words("second sec"),
)

# Things that may be a key, in three tiers. Within a tier, an earlier word is the likelier key.

DEVICES = str.split(
    "host hostname computer instance device dev machine asset equipment server node station "
    "vehicle turbine inverter meter thing deviceid hostid machineid deveui imei vin pod"
)
SOURCES = str.split(
    "serial sn mac sensor unit gateway client clientid publisher service resource entity source "
    "agent plc controller engine pump motor robot tank container ip address url target"
)
SURROUNDINGS = str.split(
    "site plant building location room line zone area farm factory cluster app application topic "
    "subject city"
)
PLACES = frozenset([*SURROUNDINGS, "gateway"]) - _words("topic subject")
PATHS = _words("topic subject path routingkey")
BEFORE_HOSTS = _words("servers hosts host collectd telegraf devices machines nodes")  # in a path

# Labels of a key. Keys of one service do the same job, but not those of another stage. An earlier
# service is the likelier group.

SERVICES = str.split(
    "service deployment statefulset daemonset workload app application component job pool group"
)
STAGES = _words("namespace env environment stage cluster")
KEY_LABELS = (
    STAGES
    | frozenset(SERVICES)
    | _words("zone az region dc datacenter rack site node host instance pod version firmware team")
    | _words("role")  # which changes in a failover, and so makes no group
)

# Ids.

_IDS = _words("id uid serial")
IDS = _IDS | _words("ids uuid guid identifier")
COLUMN_IDS = _IDS | _words("key zip")
# What may follow the word for a thing, in the name of a field that identifies it.
ID_ENDS = _words("id ids uid uuid guid identifier no nr num number key eui ref name code")
ENDS_LIKE_ID = _words(
    "humid grid acid fluid liquid solid valid invalid mid avoid paid hybrid rapid"
)
MESSAGES = _words(
    "message msg request req trace span event correlation transaction tx txn record row packet "
    "batch session ephemeral run job order"
)

# Fields whose text names a series.

_NAMES = _words(
    "name metric tag tagname measurement field variable parameter signal n series path channel"
)
NAMES = _NAMES | _words(
    "names metricname measurename param point pointname item property quantity displayname "
    "browsename datapoint kpi indicator attribute"
)
_WEAK_NAMES = _words("id key type sensor")
WEAK_NAMES = _WEAK_NAMES | _words("nodeid sensortype sensorname kind label topic address alias")
COLUMN_NAMES = _NAMES | _WEAK_NAMES | _words("plugin")
COLUMN_SURE_NAMES = _words("name path field plugin")  # in the records of a known producer
NAMED_THINGS = _words("metric tag signal point variable var property parameter counter")
PARTS = _words("interface mountpoint mount cpu core disk queue phase channel axis volume namespace")

# What describes a reading or its message, and is no reading.

DESCRIPTIONS = _words(
    "status state mode level severity unit units uom u description message msg text comment note "
    "version firmware fw quality q error alarm op friendly format encoding datatype flag result"
)
_SEQUENCES = _words("seq sequence idx unnamed")
SEQUENCES = _SEQUENCES | _words(
    "seqno seqnum sequencenumber sequenceno seqnumber bdseq lsn fcnt msgcount "
    "xid scn revision messagecount messagenumber msgno msgnum rownumber rownum"
)
COLUMN_COUNTERS = _SEQUENCES | _words("index counter row")
COLUMN_SERIALS = (COLUMN_IDS | COLUMN_COUNTERS | _words("record")) - _words("counter zip")
PROTOCOL = _words(
    "qos retain fport port version type datatype alias ns nanos interval period uptime partition "
    "offset index row dr spreadingfactor pid schemaversion checksum crc flags"
)
QUALITIES = _words("quality q qc qual statuscode qualitycode opcquality validity")
COLUMN_VERDICTS = _words("label class outlier anomaly changepoint")
VERDICTS = COLUMN_VERDICTS | _words("isanomaly isoutlier")
