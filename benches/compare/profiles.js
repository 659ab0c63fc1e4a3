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
 * @param {import("../../flowstead").Flowlet["key"]} [key]
 * @returns {import("../../flowstead").Flow}
 */
const flow = (instances, key) => ({
  flowlets: { update: { from: "stream:orders", instances, key, process: (event, ctx) => update(event.json(), ctx) } },
});

/** @type {import("../../flowstead").Application} */
export default {
  name: "Profiles",
  streams: ["orders"],
  datasets: { profiles: "objectStore" },
  flows: {
    One: flow(1),
    Contending: flow(2),
    ByMember: flow(2, "user"),
    ByFunction: flow(2, (event) => event.json().user),
  },
};
