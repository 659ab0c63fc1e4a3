// The keyed sum as a Flink DataStream job: exactly once, with a checkpoint each second.
// Arguments: the state backend, the directory of events, a scratch directory, the bytes of memory for RocksDB, and
// the names of further settings to turn on.

import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.atomic.AtomicLong;
import java.util.function.Function;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.functions.MapFunction;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.connector.file.src.FileSource;
import org.apache.flink.connector.file.src.reader.TextLineInputFormat;
import org.apache.flink.core.fs.Path;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.annotation.JsonIgnoreProperties;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectReader;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.streaming.api.functions.KeyedProcessFunction;
import org.apache.flink.streaming.api.functions.sink.v2.DiscardingSink;
import org.apache.flink.util.Collector;

public class KeyedSum {
    // The job runs in this JVM, so its tasks can report here.
    static final AtomicLong FIRST_EVENT = new AtomicLong();
    static final AtomicLong END_OF_INPUT = new AtomicLong();
    static final Map<String, Long> TOTALS = new ConcurrentHashMap<>();
    /** False during a warm-up that has events of its own. */
    static volatile boolean isMeasured;

    @JsonIgnoreProperties(ignoreUnknown = true)
    public static class Order {
        public String user;
        public long amount;
    }

    public static class Parse implements MapFunction<String, Tuple2<String, Long>> {
        private static final ObjectReader READER = new ObjectMapper().readerFor(Order.class);

        @Override
        public Tuple2<String, Long> map(String line) throws Exception {
            if (FIRST_EVENT.get() == 0) FIRST_EVENT.compareAndSet(0, System.nanoTime());
            Order order = READER.readValue(line);
            return Tuple2.of(order.user, order.amount);
        }
    }

    public static class Sum extends KeyedProcessFunction<String, Tuple2<String, Long>, Long> {
        private transient ValueState<Long> total;

        @Override
        public void open(OpenContext context) {
            total = getRuntimeContext().getState(new ValueStateDescriptor<>("total", Types.LONG));
        }

        @Override
        public void processElement(Tuple2<String, Long> order, Context context, Collector<Long> out) throws Exception {
            Long before = total.value();
            // The timer fires at the end of the input, to read the total out after the clock has stopped.
            if (before == null) context.timerService().registerEventTimeTimer(Long.MAX_VALUE);
            total.update(order.f1 + (before == null ? 0 : before));
        }

        @Override
        public void onTimer(long time, OnTimerContext context, Collector<Long> out) throws Exception {
            END_OF_INPUT.compareAndSet(0, System.nanoTime());
            TOTALS.put(context.getCurrentKey(), total.value());
        }
    }

    public static void main(String[] arguments) throws Exception {
        run(arguments, lines -> lines.map(new Parse()).keyBy(order -> order.f0, Types.STRING).process(new Sum()));
    }

    static void run(String[] arguments, Function<DataStream<String>, DataStream<Long>> work) throws Exception {
        Configuration settings = Configuration.fromMap(Map.of(
                "state.backend.type", arguments[0],
                "state.backend.rocksdb.timer-service.factory", "HEAP",
                "taskmanager.memory.managed.size", arguments[3],
                "execution.checkpointing.interval", "1s",
                "execution.checkpointing.mode", "EXACTLY_ONCE",
                "execution.checkpointing.incremental", "true",
                "execution.checkpointing.dir", "file://" + arguments[2] + "/checkpoints",
                "io.tmp.dirs", arguments[2],
                "rest.bind-address", "127.0.0.1",
                "pipeline.object-reuse", "true"));
        for (int index = 4; index < arguments.length; index++) settings.setString(arguments[index], "true");
        for (int run = 0; run < 2; run++) {
            FIRST_EVENT.set(0);
            END_OF_INPUT.set(0);
            TOTALS.clear();
            StreamExecutionEnvironment job = StreamExecutionEnvironment.createLocalEnvironment(2, settings);
            String events = run == 0 ? System.getProperty("warmUpEvents", arguments[1]) : arguments[1];
            isMeasured = events.equals(arguments[1]);
            FileSource<String> file = FileSource.forRecordStreamFormat(new TextLineInputFormat(), new Path(events)).build();
            work.apply(job.fromSource(file, WatermarkStrategy.noWatermarks(), "orders")).sinkTo(new DiscardingSink<>());
            job.execute();
            if (!isMeasured) continue;
            StringBuilder printed = new StringBuilder();
            TOTALS.forEach((user, total) -> printed.append(user).append(' ').append(total).append('\n'));
            System.out.println(printed + "seconds " + (END_OF_INPUT.get() - FIRST_EVENT.get()) / 1e9);
        }
    }
}
