import java.nio.ByteBuffer;
import java.util.Properties;
import java.util.UUID;
import java.util.concurrent.CountDownLatch;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/**
 * SERVERS TOPIC COUNT RESULTS: Kafka Streams, exactly once, with a plain mean and covariance of
 * each window of 1,000 msgpack rows. The running sums live in a cached, in-memory store.
 */
public class PlainCovariance implements Processor<byte[], byte[], byte[], byte[]> {
    static final int COLUMNS = 5, WINDOW = 1000;
    static final int MEAN = 1, MOMENTS = MEAN + COLUMNS, SIZE = MOMENTS + COLUMNS * COLUMNS;
    static final CountDownLatch done = new CountDownLatch(1);
    static long count, seen, began, ended;
    static double lastMean;

    private ProcessorContext<byte[], byte[]> context;
    private KeyValueStore<byte[], byte[]> store;

    @Override
    public void init(ProcessorContext<byte[], byte[]> context) {
        this.context = context;
        store = context.getStateStore("sums");
    }

    @Override
    public void process(Record<byte[], byte[]> record) {
        if (seen++ == 0) began = System.nanoTime();
        byte[] kept = store.get(record.key());
        ByteBuffer bytes = ByteBuffer.wrap(kept == null ? new byte[8 * SIZE] : kept.clone());
        double[] sums = new double[SIZE], step = new double[COLUMNS];
        bytes.asDoubleBuffer().get(sums);
        ByteBuffer row = ByteBuffer.wrap(record.value());
        double rows = ++sums[0];
        for (int i = 0; i < COLUMNS; i++) {
            // After the array's header, each value is a tag and a big-endian double.
            step[i] = row.getDouble(2 + 9 * i) - sums[MEAN + i];
            sums[MEAN + i] += step[i] / rows;
        }
        double weight = (rows - 1) / rows / (WINDOW - 1);
        for (int i = 0; i < COLUMNS; i++)
            for (int j = 0; j < COLUMNS; j++) sums[MOMENTS + COLUMNS * i + j] += weight * step[i] * step[j];
        bytes.asDoubleBuffer().put(sums);
        store.put(record.key(), rows == WINDOW ? null : bytes.array());
        if (rows == WINDOW) context.forward(record.withValue(bytes.array()));
        if (seen == count) {
            ended = System.nanoTime();
            lastMean = sums[MEAN];
            done.countDown();
        }
    }

    public static void main(String[] arguments) throws InterruptedException {
        count = Long.parseLong(arguments[2]);
        var raw = Serdes.ByteArray();
        Topology topology = new Topology()
            .addSource("rows", raw.deserializer(), raw.deserializer(), arguments[1])
            .addProcessor("windows", PlainCovariance::new, "rows")
            .addStateStore(
                Stores.keyValueStoreBuilder(Stores.inMemoryKeyValueStore("sums"), raw, raw).withCachingEnabled(),
                "windows")
            .addSink("results", arguments[3], raw.serializer(), raw.serializer(), "windows");
        Properties settings = new Properties();
        settings.put("bootstrap.servers", arguments[0]);
        settings.put("application.id", "streams-" + UUID.randomUUID());
        settings.put("processing.guarantee", "exactly_once_v2");
        settings.put("replication.factor", 1);
        try (KafkaStreams streams = new KafkaStreams(topology, settings)) {
            streams.start();
            done.await();
        }
        System.out.println((ended - began) / 1e9 + " " + lastMean);
    }
}
