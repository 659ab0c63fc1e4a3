// Web analytics over access logs in the common or combined format, as nginx and Apache write them: visits, each
// minute's top pages, and an alert when a site goes quiet. The event's key names the site:
//
//   curl $API/streams/access/batch -H 'X-Event-Key: shop' --data-binary @access.log
//   curl "$API/apps/WebAnalytics/procedures/Report/methods/topPages?site=shop"
//   curl "$API/apps/WebAnalytics/procedures/Report/methods/visits?site=shop"
//   curl -N $API/streams/alerts/tail
//
// All sites share one watermark, so load old logs first, and in the order of their times. Lines that come too late
// for their minute are kept in the stream `lateHits`. The flow's argument `quietMs` is 5 minutes by default.

const MINUTE = 60_000;
const TOP = 10;
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
const LINE =
  /^(\S+) \S+ .*? \[(\d\d)\/(\w{3})\/(\d{4}):(\S{8}) ([+-]\d\d)(\d\d)\] "((?:[^"\\]|\\.)*)" (\d{3}) \S+(?: "(?:[^"\\]|\\.)*" "((?:[^"\\]|\\.)*)")?/;
const ASSET = /\.(css|js|mjs|map|png|jpe?g|gif|svg|ico|webp|avif|woff2?|ttf)$/i;
const ROBOT = /bot\b|spider|crawl/i;

/**
 * @typedef {{ site: string, visitor: string, page: string, time: number }} Hit
 * @typedef {{ views: number, first: number, last: number }} Visit
 * @typedef {{ site: string, minute: number, page: string, views: number }} PageViews
 */

/**
 * A person's view of a page, or `null` for any other request. A line that can't be read becomes a dead letter.
 * @param {string} site
 * @param {string} line
 * @returns {Hit | null}
 */
function parse(site, line) {
  const fields = LINE.exec(line);
  if (!fields) throw new Error("the line is not in the common or combined log format");
  const [, address, day, month, year, clock, hours, minutes, request, status, agent = ""] = fields;
  const [method, target = ""] = request.split(" ");
  const page = target.split("?")[0].slice(0, 1000);
  if (method !== "GET" || !(status[0] === "2" || status === "304") || ASSET.test(page) || ROBOT.test(agent))
    return null;
  const number = String(MONTHS.indexOf(month) + 1).padStart(2, "0");
  const time = Date.parse(`${year}-${number}-${day}T${clock}${hours}:${minutes}`);
  return { site, visitor: `${address} ${agent.slice(0, 200)}`, page, time };
}

/** @type {(a: Visit, b: Visit) => Visit} */
const join = (a, b) => ({
  views: a.views + b.views,
  first: Math.min(a.first, b.first),
  last: Math.max(a.last, b.last),
});

/** Later times sort first. @type {(site: string, time: number) => string} */
const rowKey = (site, time) => JSON.stringify([site, 9e12 - time]);

/** @type {(args: Record<string, unknown>, limit: number) => { prefix: string, limit: number }} */
const newest = (args, limit) => ({
  prefix: `[${JSON.stringify(args.site ?? "default")},`,
  limit: Number(args.limit ?? limit),
});

/** @type {import("../flowstead").Application} */
export default {
  name: "WebAnalytics",
  description: "Visits, top pages and silences, from access logs",
  streams: ["access", "alerts", "lateHits"],
  datasets: {
    topPages: { type: "objectStore", properties: { schema: { site: "string", minute: "string" } } },
    visits: { type: "table", properties: { valueType: "counter" } },
    quietSites: "keyValueTable",
  },
  flows: {
    Analyze: {
      flowlets: {
        hits: {
          from: "stream:access",
          retries: 0,
          process(event, ctx) {
            const hit = parse(event.key ?? "default", event.text());
            if (hit) ctx.emit(hit);
          },
        },
        sessions: {
          description: "A visit ends after half an hour without a view, and counts for the day (UTC) when it began",
          from: "hits",
          window: {
            gapMs: 30 * MINUTE,
            latenessMs: MINUTE,
            idleMs: 5000,
            time: (hit) => hit.time,
            key: (hit) => JSON.stringify([hit.site, hit.visitor]),
            initial: () => ({ views: 0, first: Infinity, last: -Infinity }),
            add: (visit, hit) => join(visit, { views: 1, first: hit.time, last: hit.time }),
            merge: join,
            close(key, { views, first, last }, _, ctx) {
              const row = rowKey(JSON.parse(key)[0], first - (first % (1440 * MINUTE)));
              const sums = { visits: 1, views, bounces: Number(views === 1), seconds: (last - first) / 1000 };
              for (const [column, amount] of Object.entries(sums)) ctx.dataset("visits").increment(row, column, amount);
            },
          },
        },
        views: {
          from: "hits",
          window: {
            sizeMs: MINUTE,
            latenessMs: MINUTE,
            idleMs: 5000,
            time: (hit) => hit.time,
            key: (hit) => JSON.stringify([hit.site, hit.page]),
            initial: () => 0,
            add: (views) => views + 1,
            close(key, views, { start }, ctx) {
              const [site, page] = JSON.parse(key);
              ctx.emit({ site, minute: start, page, views });
            },
          },
        },
        top: {
          from: "views",
          /** @param {PageViews} counted */
          process({ site, minute, page, views }, ctx) {
            const [topPages, key] = [ctx.dataset("topPages"), rowKey(site, minute)];
            /** @type {{ page: string, views: number }[]} */
            const pages = [...(topPages.get(key)?.pages ?? []), { page, views }];
            pages.sort((a, b) => b.views - a.views || (a.page < b.page ? -1 : 1));
            topPages.put(key, { site, minute: new Date(minute).toISOString(), pages: pages.slice(0, TOP) });
          },
        },
        late: { from: "views.late", process: (hit, ctx) => ctx.send("lateHits", hit) },
        watch: {
          from: "stream:access",
          process(event, ctx) {
            const site = event.key ?? "default";
            if (ctx.dataset("quietSites").compareAndSwap(site, "quiet", null))
              ctx.send("alerts", { site, state: "back" });
            ctx.setTimer(site, Math.floor(Date.now() / 100) * 100 + Number(ctx.args.quietMs ?? 5 * MINUTE));
          },
          onTimer(site, _, ctx) {
            ctx.dataset("quietSites").put(site, "quiet");
            ctx.send("alerts", { site, state: "quiet" });
          },
        },
      },
    },
  },
  procedures: {
    Report: {
      methods: {
        topPages: (args, ctx) =>
          ctx
            .dataset("topPages")
            .scan(newest(args, 10))
            .map(({ value }) => value),
        visits: (args, ctx) =>
          ctx
            .dataset("visits")
            .scan(newest(args, 30))
            .map(({ row, columns }) => ({
              day: new Date(9e12 - JSON.parse(row)[1]).toISOString().slice(0, 10),
              ...columns,
            })),
        quietSites: (_, ctx) =>
          ctx
            .dataset("quietSites")
            .scan()
            .map(({ key }) => key),
      },
    },
  },
};
