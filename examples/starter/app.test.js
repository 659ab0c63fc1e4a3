const HOUR = 60 * 60 * 1000;

/** @type {import("../../flowstead").Tests} */
export default {
  "adds up a user's orders"(t) {
    t.send("orders", { user: "u1", amount: 30 });
    t.send("orders", { user: "u1", amount: 12 });
    t.equal(t.call("Lookup.total", { user: "u1" }), 42);
  },

  "reminds a user a day after their last order"(t) {
    const reminded = () => t.events("reminders").map((event) => event.body);
    t.send("orders", { user: "u1", amount: 30 });
    t.advance(23 * HOUR);
    t.equal(reminded(), []);
    t.advance(HOUR);
    t.equal(reminded(), ["u1"]);
  },

  "keeps an order that it can't read"(t) {
    t.send("orders", "no JSON");
    t.equal(t.deadLetters()[0].body, "no JSON");
  },
};
