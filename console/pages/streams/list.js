// The streams and topics of the namespace.

import { api, scoped } from "../../lib/api.js";
import { listStreams, readStreams } from "../../lib/catalog.js";
import { count, counted, duration, rate, size } from "../../lib/format.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { go, link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { ask } from "../../ui/dialog.js";
import { Filter, filtered } from "../../ui/filter.js";
import { NAME } from "../../ui/form.js";
import { Card, Heading, Reference } from "../../ui/page.js";
import { Empty, loaded } from "../../ui/states.js";
import { table } from "../../ui/table.js";

/** The TTL of a stream that has none. */
export const FOREVER_SECONDS = 9223372036854775n;

/** @type {(info: StreamInfo) => string} */
export function retention({ ttl, maxBytes }) {
  const limits = [ttl < FOREVER_SECONDS && duration(Number(ttl)), maxBytes && size(maxBytes)];
  return limits.filter(Boolean).join(", ") || "Forever";
}

/** @type {(topic?: Topic) => string} */
export const kindOf = (topic) => (topic ? `Topic with ${counted(topic.numberOfPartitions, "partition")}` : "Stream");

/** @type {(stream: { id: string, name: string, topic?: Topic }) => View} */
export const streamReference = ({ id, name, topic }) =>
  html`<${Reference} icon=${topic ? "topic" : "stream"} href=${link(["streams", id])} label=${name} />`;

/**
 * The server would take a stream that exists for the new one, and would make a second topic of the same name.
 * @type {(kind: "stream" | "topic", name: string) => Promise<void>}
 */
async function refuseTaken(kind, name) {
  const isTaken = (await listStreams()).some(
    (other) => other.name === name && Boolean(other.topic) === (kind === "topic"),
  );
  if (isTaken) throw new Error(`a ${kind} named "${name}" exists already. Choose another name`);
}

const createStream = () =>
  ask({
    title: "New stream",
    fields: [{ label: "Name", name: "name", ...NAME }],
    verb: "Create",
    async run({ name }) {
      await refuseTaken("stream", name);
      await api.put(scoped`/streams/${name}`);
      go(link(["streams", name]));
    },
  });

/** @param {(topic: Topic) => void} then */
export const createTopic = (then) =>
  ask({
    title: "New topic",
    text: "A topic is a stream of JSON rows, which connectors write and read.",
    fields: [
      { label: "Name", name: "name", required: true },
      {
        label: "Partitions",
        name: "partitions",
        type: "number",
        value: "1",
        hint: "From 1 to 128; it can grow later",
        required: true,
      },
    ],
    verb: "Create",
    async run({ name, partitions }) {
      await refuseTaken("topic", name);
      then(await api.post(scoped`/v0/topics`, { json: { name, numberOfPartitions: Number(partitions) } }));
    },
  });

export function StreamsPage() {
  const empty = html`<${Empty}
    icon="stream"
    title="No streams yet"
    text="Create one here, or deploy an application that declares its own."
  />`;
  return html`<${Heading} title="Streams" about="Durable logs of events, and the topics that connectors use">
      <${Filter} />
      <${Button}
        label="New topic"
        icon="add"
        needs="writer"
        run=${() => createTopic(({ id }) => go(link(["streams", id])))}
      />
      <${Button} label="New stream" icon="add" look="primary" needs="writer" run=${createStream} />
    <//>
    <${Card}>
      ${loaded(useLoad(readStreams, [], LIVE_MS), (streams) =>
        filtered(
          streams,
          ({ name }) => name,
          (rows) =>
            table(
              rows,
              [
                { title: "Name", cell: streamReference },
                { title: "Kind", cell: ({ topic }) => html`<span class="muted">${kindOf(topic)}</span>` },
                { title: "Keeps", cell: retention },
                { title: "Events", look: "number", cell: ({ events }) => count(events) },
                { title: "Rate", look: "number", cell: (stream) => rate(stream.rate) },
              ],
              { key: ({ id }) => id, empty },
            ),
        ),
      )}
    <//>`;
}
