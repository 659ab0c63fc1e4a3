// Each user's profile, read, changed and written back, as a Flink DataStream job with the settings of KeyedSum.

import org.apache.flink.api.common.functions.MapFunction;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.annotation.JsonIgnoreProperties;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectReader;
import org.apache.flink.streaming.api.functions.KeyedProcessFunction;
import org.apache.flink.util.Collector;

public class Profiles {
    @JsonIgnoreProperties(ignoreUnknown = true)
    public static class Order {
        public String user;
        public long amount;
        public long time;
        public String item;
    }

    public static class Profile {
        public long count;
        public long total;
        public long max;
        public long last;
        public String item;

        void add(Order order) {
            count++;
            total += order.amount;
            max = Math.max(max, order.amount);
            last = order.time;
            item = order.item;
        }
    }

    public static class Parse implements MapFunction<String, Order> {
        private static final ObjectReader READER = new ObjectMapper().readerFor(Order.class);

        @Override
        public Order map(String line) throws Exception {
            if (KeyedSum.FIRST_EVENT.get() == 0) KeyedSum.FIRST_EVENT.compareAndSet(0, System.nanoTime());
            return READER.readValue(line);
        }
    }

    public static class Update extends KeyedProcessFunction<String, Order, Long> {
        private transient ValueState<Profile> stored;

        @Override
        public void open(OpenContext context) {
            stored = getRuntimeContext().getState(new ValueStateDescriptor<>("profile", Types.POJO(Profile.class)));
        }

        @Override
        public void processElement(Order order, Context context, Collector<Long> out) throws Exception {
            Profile profile = stored.value();
            if (profile == null) {
                profile = new Profile();
                // The timer fires at the end of the input, to read the total out after the clock has stopped.
                context.timerService().registerEventTimeTimer(Long.MAX_VALUE);
            }
            profile.add(order);
            stored.update(profile);
        }

        @Override
        public void onTimer(long time, OnTimerContext context, Collector<Long> out) throws Exception {
            KeyedSum.END_OF_INPUT.compareAndSet(0, System.nanoTime());
            KeyedSum.TOTALS.put(context.getCurrentKey(), stored.value().total);
        }
    }

    public static void main(String[] arguments) throws Exception {
        KeyedSum.run(arguments, lines -> lines.map(new Parse()).keyBy(order -> order.user, Types.STRING).process(new Update()));
    }
}
