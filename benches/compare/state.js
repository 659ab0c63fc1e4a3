// Two flows whose state outgrows the cache: one that drops the orders of users it has seen, and one that keeps a profile
// for each user. Each adds up the users' visits so far, which shows whether it has read the right state.

/** @type {import("../../flowstead").Application} */
export default {
  name: "State",
  streams: ["orders"],
  datasets: { seen: "keyValueTable", profiles: "objectStore", checks: "keyValueTable" },
  flows: {
    Deduplicate: {
      flowlets: {
        filter: {
          from: "stream:orders",
          process(event, ctx) {
            const { user } = event.json();
            const seen = ctx.dataset("seen");
            if (seen.get(user) !== null) return;
            seen.put(user, "1");
            ctx.dataset("checks").increment("visits");
          },
        },
      },
    },
    Profiles: {
      flowlets: {
        update: {
          from: "stream:orders",
          process(event, ctx) {
            const order = event.json();
            const store = ctx.dataset("profiles");
            const profile = store.get(order.user) ?? { count: 0, total: 0, max: 0 };
            profile.count++;
            profile.total += order.amount;
            profile.max = Math.max(profile.max, order.amount);
            profile.last = order.time;
            profile.item = order.item;
            store.put(order.user, profile);
            ctx.dataset("checks").increment("visits", profile.count);
          },
        },
      },
    },
  },
};
