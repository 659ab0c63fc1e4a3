// The windowed count as a Flink DataStream job, with the settings and arguments of KeyedSum.

import java.time.Duration;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.functions.MapFunction;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple2;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.annotation.JsonIgnoreProperties;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectReader;
import org.apache.flink.api.common.functions.AggregateFunction;
import org.apache.flink.streaming.api.functions.windowing.WindowFunction;
import org.apache.flink.streaming.api.windowing.assigners.TumblingEventTimeWindows;
import org.apache.flink.streaming.api.windowing.windows.TimeWindow;
import org.apache.flink.util.Collector;

public class WindowedCount {
    @JsonIgnoreProperties(ignoreUnknown = true)
    public static class Order {
        public String user;
        public long time;
    }

    public static class Parse implements MapFunction<String, Tuple2<String, Long>> {
        private static final ObjectReader READER = new ObjectMapper().readerFor(Order.class);

        @Override
        public Tuple2<String, Long> map(String line) throws Exception {
            if (KeyedSum.FIRST_EVENT.get() == 0) KeyedSum.FIRST_EVENT.compareAndSet(0, System.nanoTime());
            Order order = READER.readValue(line);
            return Tuple2.of(order.user, order.time);
        }
    }

    public static class Count implements AggregateFunction<Tuple2<String, Long>, Long, Long> {
        @Override
        public Long createAccumulator() {
            return 0L;
        }

        @Override
        public Long add(Tuple2<String, Long> order, Long count) {
            return count + 1;
        }

        @Override
        public Long getResult(Long count) {
            return count;
        }

        @Override
        public Long merge(Long a, Long b) {
            return a + b;
        }
    }

    public static class Close implements WindowFunction<Long, Long, String, TimeWindow> {
        @Override
        public void apply(String user, TimeWindow window, Iterable<Long> counts, Collector<Long> out) {
            long count = counts.iterator().next();
            KeyedSum.TOTALS.merge(user, count * count, Long::sum);
            KeyedSum.END_OF_INPUT.lazySet(System.nanoTime());
        }
    }

    public static void main(String[] arguments) throws Exception {
        WatermarkStrategy<Tuple2<String, Long>> inOrder =
                WatermarkStrategy.<Tuple2<String, Long>>forMonotonousTimestamps().withTimestampAssigner((order, stamp) -> order.f1);
        KeyedSum.run(arguments, lines -> lines.map(new Parse())
                .assignTimestampsAndWatermarks(inOrder)
                .keyBy(order -> order.f0, Types.STRING)
                .window(TumblingEventTimeWindows.of(Duration.ofMinutes(1)))
                .aggregate(new Count(), new Close()));
    }
}
