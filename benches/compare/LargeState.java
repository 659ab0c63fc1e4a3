// The two flows of state.js as Flink DataStream jobs, with the settings of KeyedSum. If the measured run takes longer
// than the property secondsMax allows, this prints `stopped EVENTS SECONDS` and ends.

import java.util.concurrent.atomic.AtomicLong;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.streaming.api.functions.KeyedProcessFunction;
import org.apache.flink.util.Collector;

public class LargeState {
    /** Tasks report their progress in steps, so that the shared counter costs them nothing. */
    static final int EVENTS_PER_REPORT = 1024;
    static final AtomicLong EVENTS_DONE = new AtomicLong();

    static void stopIfOutOfTime() {
        double seconds = (System.nanoTime() - KeyedSum.FIRST_EVENT.get()) / 1e9;
        if (seconds < Long.getLong("secondsMax", Long.MAX_VALUE)) return;
        synchronized (LargeState.class) {
            System.out.println("stopped " + EVENTS_DONE.get() + " " + seconds);
            Runtime.getRuntime().halt(0);
        }
    }

    /** Adds up the visits, and reports them from one timer at the end of the input. */
    abstract static class Counting extends KeyedProcessFunction<String, Profiles.Order, Long> {
        private long visits;
        private long events;

        abstract long visit(Profiles.Order order) throws Exception;

        @Override
        public void processElement(Profiles.Order order, Context context, Collector<Long> out) throws Exception {
            if (visits == 0) context.timerService().registerEventTimeTimer(Long.MAX_VALUE);
            visits += visit(order);
            if (++events % EVENTS_PER_REPORT == 0 && KeyedSum.isMeasured) {
                EVENTS_DONE.addAndGet(EVENTS_PER_REPORT);
                stopIfOutOfTime();
            }
        }

        @Override
        public void onTimer(long time, OnTimerContext context, Collector<Long> out) {
            KeyedSum.END_OF_INPUT.accumulateAndGet(System.nanoTime(), Math::max);
            KeyedSum.TOTALS.merge("visits", visits, Long::sum);
        }

        void run(String[] arguments) throws Exception {
            KeyedSum.run(arguments, lines -> lines.map(new Profiles.Parse()).keyBy(order -> order.user, Types.STRING).process(this));
        }
    }

    public static class Deduplicate extends Counting {
        private transient ValueState<Boolean> seen;

        @Override
        public void open(OpenContext context) {
            seen = getRuntimeContext().getState(new ValueStateDescriptor<>("seen", Types.BOOLEAN));
        }

        @Override
        long visit(Profiles.Order order) throws Exception {
            if (seen.value() != null) return 0;
            seen.update(true);
            return 1;
        }

        public static void main(String[] arguments) throws Exception {
            new Deduplicate().run(arguments);
        }
    }

    public static class Update extends Counting {
        private transient ValueState<Profiles.Profile> stored;

        @Override
        public void open(OpenContext context) {
            stored = getRuntimeContext().getState(new ValueStateDescriptor<>("profile", Types.POJO(Profiles.Profile.class)));
        }

        @Override
        long visit(Profiles.Order order) throws Exception {
            Profiles.Profile profile = stored.value();
            if (profile == null) profile = new Profiles.Profile();
            profile.add(order);
            stored.update(profile);
            return profile.count;
        }

        public static void main(String[] arguments) throws Exception {
            new Update().run(arguments);
        }
    }
}
