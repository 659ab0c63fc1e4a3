// Counts words, distinct words, and how often two words share a line.

/** @type {(args: import("../flowstead").CallArguments, name: string, ctx: import("../flowstead").Context) => string} */
const required = (args, name, ctx) =>
  typeof args[name] === "string" ? args[name] : ctx.fail(400, `the argument "${name}" is required, as a string`);

/** @type {import("../flowstead").Application} */
export default {
  name: "WordCount",
  description: "Counts words and their associations",
  streams: ["wordStream"],
  datasets: {
    wordStats: { type: "table", properties: { valueType: "counter" } },
    wordCounts: { type: "keyValueTable", properties: { valueType: "counter" } },
    uniqueCount: { type: "table", properties: { valueType: "counter" } },
    wordAssocs: { type: "table", properties: { valueType: "counter" } },
  },
  flows: {
    WordCounter: {
      description: "Splits lines into words and counts them",
      flowlets: {
        splitter: {
          from: "stream:wordStream",
          process(event, ctx) {
            // A word is what stands between spaces, less everything but its ASCII letters.
            const words =
              event
                .text()
                .replace(/[^A-Za-z \t-\r]+/g, "")
                .match(/[A-Za-z]+/g) ?? [];
            for (const word of words) ctx.emit(word);
            ctx.emit(words, { output: "lines" });
          },
        },
        counter: {
          from: "splitter",
          process(word, ctx) {
            const stats = ctx.dataset("wordStats");
            stats.increment("totals", "total_words", 1);
            stats.increment("totals", "total_length", word.length);
            ctx.dataset("wordCounts").increment(word, 1);
            ctx.emit(word, { key: word });
          },
        },
        unique: {
          from: "counter",
          // Each word has one owner, so instances never conflict over the read below.
          partition: "hash",
          process(word, ctx) {
            const unique = ctx.dataset("uniqueCount");
            if (unique.getCounter("seen", word) === 0) {
              unique.increment("seen", word, 1);
              unique.increment("totals", "unique_words", 1);
            }
          },
        },
        associator: {
          from: "splitter.lines",
          process(line, ctx) {
            const assocs = ctx.dataset("wordAssocs");
            const words = [...new Set(line)];
            for (const word of words) {
              for (const other of words) if (other !== word) assocs.increment(word, other, 1);
            }
            ctx.metrics.count("pairs", words.length * (words.length - 1));
          },
        },
      },
    },
  },
  procedures: {
    RetrieveCounts: {
      description: "Reads the counts",
      methods: {
        getStats(_args, ctx) {
          const stats = ctx.dataset("wordStats");
          const totalWords = Number(stats.getCounter("totals", "total_words"));
          const totalLength = Number(stats.getCounter("totals", "total_length"));
          const uniqueWords = ctx.dataset("uniqueCount").getCounter("totals", "unique_words");
          return { averageLength: totalWords === 0 ? 0 : totalLength / totalWords, totalWords, uniqueWords };
        },
        getCount(args, ctx) {
          const word = required(args, "word", ctx);
          const limit = Number(args.limit ?? 10);
          if (!Number.isInteger(limit) || limit < 0) ctx.fail(400, 'the argument "limit" must be a whole number');
          const assocs = Object.entries(ctx.dataset("wordAssocs").getRow(word));
          const top = assocs.sort(([, a], [, b]) => Number(b) - Number(a)).slice(0, limit);
          return { assocs: Object.fromEntries(top), count: ctx.dataset("wordCounts").getCounter(word), word };
        },
        getAssoc(args, ctx) {
          const [word1, word2] = [required(args, "word1", ctx), required(args, "word2", ctx)];
          return { count: ctx.dataset("wordAssocs").getCounter(word1, word2), word1, word2 };
        },
      },
    },
  },
};
