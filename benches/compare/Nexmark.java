// Runs queries in Flink SQL into a blackhole: each once to warm the JVM up, and then each on the measured events.
// Arguments: the directory that nexmark/peer.rs has filled, the bytes of memory for RocksDB, and the queries' names.
// It prints `finished NAME MILLISECONDS` or `failed NAME REASON` for each.

import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.Map;
import java.util.concurrent.TimeUnit;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.core.execution.JobClient;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.table.api.TableDescriptor;
import org.apache.flink.table.api.bridge.java.StreamTableEnvironment;

public class Nexmark {
    static final int SECONDS_MAX = 120;

    public static void main(String[] arguments) {
        Path directory = Path.of(arguments[0]);
        for (String events : List.of("warm-up", "measured")) {
            for (String name : List.of(arguments).subList(2, arguments.length)) {
                String outcome;
                try {
                    outcome = "finished " + name + " " + run(settings(directory, arguments[1]), directory, events, name);
                } catch (Exception failure) {
                    Throwable cause = failure;
                    while (cause.getCause() != null) cause = cause.getCause();
                    outcome = "failed " + name + " " + cause.toString().replace('\n', ' ');
                }
                if (events.equals("measured")) System.out.println(outcome);
            }
        }
        System.exit(0);
    }

    static Configuration settings(Path directory, String memoryBytes) {
        return Configuration.fromMap(Map.ofEntries(
                Map.entry("state.backend.type", "rocksdb"),
                Map.entry("taskmanager.memory.managed.size", memoryBytes),
                Map.entry("execution.checkpointing.interval", "1s"),
                Map.entry("execution.checkpointing.mode", "EXACTLY_ONCE"),
                Map.entry("execution.checkpointing.incremental", "true"),
                Map.entry("execution.checkpointing.dir", directory.resolve("checkpoints").toUri().toString()),
                Map.entry("restart-strategy.type", "none"),
                Map.entry("io.tmp.dirs", directory.toString()),
                Map.entry("rest.bind-address", "127.0.0.1"),
                Map.entry("pipeline.object-reuse", "true"),
                Map.entry("table.exec.mini-batch.enabled", "true"),
                Map.entry("table.exec.mini-batch.allow-latency", "2s"),
                Map.entry("table.exec.mini-batch.size", "50000"),
                Map.entry("table.optimizer.distinct-agg.split.enabled", "true")));
    }

    /** The job's own run time, which leaves out the planning and the start of the cluster. */
    static long run(Configuration settings, Path directory, String events, String name) throws Exception {
        StreamTableEnvironment tables = StreamTableEnvironment.create(StreamExecutionEnvironment.createLocalEnvironment(2, settings));
        Files.readAllLines(directory.resolve(events).resolve("tables.sql")).forEach(tables::executeSql);
        JobClient job = tables.sqlQuery(Files.readString(directory.resolve(name + ".sql")))
                .executeInsert(TableDescriptor.forConnector("blackhole").build())
                .getJobClient()
                .orElseThrow();
        try {
            return job.getJobExecutionResult().get(SECONDS_MAX, TimeUnit.SECONDS).getNetRuntime();
        } catch (java.util.concurrent.TimeoutException timeout) {
            job.cancel().get();
            throw new Exception("it took more than " + SECONDS_MAX + " s");
        }
    }
}
