// Counts the tokens of the stream `text`, which are what stands between spaces, dots and hyphens.

/** @type {import("../flowstead").Application} */
export default {
  name: "CountTokens",
  description: "Counts tokens",
  streams: ["text"],
  datasets: { tokenCountTable: { type: "keyValueTable", properties: { valueType: "counter" } } },
  flows: {
    CountTokensFlow: {
      flowlets: {
        source: {
          from: "stream:text",
          /** @param {import("../flowstead").StreamEvent} event */
          process(event, ctx) {
            ctx.log.debug("Emitting line:", event.text());
            ctx.emit(event.text());
          },
        },
        split: {
          from: "source",
          /** @param {string} line */
          process(line, ctx) {
            const tokens = line.split(/[ .-]/);
            // Empty tokens count, except at the end of a line.
            while (tokens.at(-1) === "") tokens.pop();
            for (const token of tokens) ctx.emit(token);
          },
        },
        count: {
          from: "split",
          /** @param {string} token */
          process(token, ctx) {
            ctx.dataset("tokenCountTable").increment(token);
          },
        },
      },
    },
  },
};
