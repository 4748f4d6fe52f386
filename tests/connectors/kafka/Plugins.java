import java.net.URI;
import java.util.*;
import javax.security.auth.callback.Callback;
import javax.security.auth.login.AppConfigurationEntry;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.common.security.auth.AuthenticateCallbackHandler;
import org.apache.kafka.common.security.oauthbearer.*;
import org.apache.kafka.common.security.oauthbearer.internals.secured.BasicOAuthBearerToken;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** What a managed service adds to a broker. */
public class Plugins {
    public static class Policy implements CreateTopicPolicy {
        public void validate(RequestMetadata topic) {
            if (topic.topic().startsWith("barred"))
                throw new PolicyViolationException("ask the platform team");
            if (topic.topic().startsWith("managed") && topic.configs().containsKey("segment.bytes"))
                throw new PolicyViolationException("segment.bytes is fixed here");
        }

        public void configure(Map<String, ?> settings) {}

        public void close() {}
    }

    /** Takes a token in the form of Amazon MSK's, for one key and region. It checks no signature. */
    public static class Iam implements AuthenticateCallbackHandler {
        public void handle(Callback[] callbacks) {
            for (Callback each : callbacks) {
                if (!(each instanceof OAuthBearerValidatorCallback login)) continue;
                String token = login.tokenValue();
                String query = URI.create(new String(Base64.getUrlDecoder().decode(token))).getQuery();
                long now = System.currentTimeMillis();
                if (query.contains("Action=kafka-cluster:Connect")
                        && query.matches(".*Credential=MADEUPKEY/\\d+/eu-north-1/kafka-cluster/.*"))
                    login.token(new BasicOAuthBearerToken(token, Set.of(), now + 900_000, "root", now));
                else login.error("invalid_token", null, null);
            }
        }

        public void configure(Map<String, ?> all, String mechanism, List<AppConfigurationEntry> jaas) {}

        public void close() {}
    }
}
