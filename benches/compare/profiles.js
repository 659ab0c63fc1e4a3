// Reads each user's profile, changes it and writes it back: with one instance, with two that contend for the same
// profiles, and with two that divide the users between them.

/**
 * @typedef {{ user: string, amount: number, time: number, item: string }} Order
 * @param {Order} order
 * @param {import("../../flowstead").Context} ctx
 */
function update(order, ctx) {
  const store = ctx.dataset("profiles");
  const profile = store.get(order.user) ?? { count: 0, total: 0, max: 0 };
  profile.count++;
  profile.total += order.amount;
  profile.max = Math.max(profile.max, order.amount);
  profile.last = order.time;
  profile.item = order.item;
  store.put(order.user, profile);
}

/**
 * @param {number} instances
 * @returns {import("../../flowstead").Flow}
 */
const direct = (instances) => ({
  flowlets: { update: { from: "stream:orders", instances, process: (event, ctx) => update(event.json(), ctx) } },
});

/** @type {import("../../flowstead").Application} */
export default {
  name: "Profiles",
  streams: ["orders"],
  datasets: { profiles: "objectStore" },
  flows: {
    One: direct(1),
    Contending: direct(2),
    ByKey: {
      flowlets: {
        route: {
          from: "stream:orders",
          process(event, ctx) {
            const { user, amount, time, item } = event.json();
            ctx.emit({ user, amount, time, item }, { key: user });
          },
        },
        update: { from: "route", partition: "hash", instances: 2, process: update },
      },
    },
  },
};
