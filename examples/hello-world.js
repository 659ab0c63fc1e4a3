// Remembers the last name sent to the stream `who`, and greets it.

/** @type {import("../flowstead").Application} */
export default {
  name: "HelloWorld",
  description: "Greets the last name it was sent",
  streams: ["who"],
  datasets: { whom: "keyValueTable" },
  flows: {
    WhoFlow: {
      description: "Saves each name",
      flowlets: {
        saver: {
          from: "stream:who",
          /** @param {import("../flowstead").StreamEvent} event */
          process(event, ctx) {
            const size = event.bytes().length;
            if (size > 0) ctx.dataset("whom").put("name", event.text());
            if (size > 10) ctx.metrics.count("names.longnames");
            ctx.metrics.count("names.bytes", size);
          },
        },
      },
    },
  },
  procedures: {
    Greeting: {
      description: "Says hello",
      methods: {
        greet(_args, ctx) {
          const name = ctx.dataset("whom").get("name") ?? "World";
          if (name === "Jane Doe") ctx.metrics.count("greetings.count.jane_doe");
          return `Hello ${name}!`;
        },
      },
    },
  },
};
