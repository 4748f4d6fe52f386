import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

/** Sends the lines of standard input, with a header each, a fifth of them in each codec. */
public class Produce {
    public static void main(String[] arguments) {
        List<String> lines = new BufferedReader(new InputStreamReader(System.in)).lines().toList();
        List<String> codecs = List.of("none", "gzip", "snappy", "lz4", "zstd");
        for (int part = 0; part < codecs.size(); part++) {
            Map<String, Object> settings = Map.of(
                "bootstrap.servers", arguments[0],
                "compression.type", codecs.get(part),
                "linger.ms", 100,
                "batch.size", 200_000);
            try (var producer = new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer())) {
                for (String line : lines.subList(part * lines.size() / 5, (part + 1) * lines.size() / 5)) {
                    var record = new ProducerRecord<String, String>(arguments[1], line);
                    record.headers().add("origin", new byte[] {1, 2, 3});
                    producer.send(record);
                }
            }
        }
    }
}
