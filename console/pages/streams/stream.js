// A stream or topic: its figures, its tail, who reads it, and how long it keeps events.

import { ApiError, api, path, scoped } from "../../lib/api.js";
import { measureStreams, programLink, readTopics } from "../../lib/catalog.js";
import { count, rate, size } from "../../lib/format.js";
import { LIVE_MS, SLOW_MS, useLoad } from "../../lib/load.js";
import { readSeries } from "../../lib/metrics.js";
import { go, link } from "../../lib/route.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { ask, askToDestroy } from "../../ui/dialog.js";
import { Card, Figure, Heading, Reference } from "../../ui/page.js";
import { loaded } from "../../ui/states.js";
import { queryLink } from "../sql/names.js";
import { FOREVER_SECONDS, kindOf, retention } from "./list.js";
import { Send } from "./send.js";
import { Tail } from "./tail.js";

const GROUPS_SHOWN_MAX = 10;

/** @param {string} id */
async function readStream(id) {
  const [[info], topics, [events, bytes]] = await Promise.all([
    measureStreams([id]),
    readTopics(),
    readSeries([path`/streams/${id}/collect.events`, path`/streams/${id}/collect.bytes`]),
  ]);
  if (!info) throw new ApiError(404, `the stream ${id} does not exist`);
  return { info, topic: topics.find((topic) => topic.id === id), events, bytes };
}

/** @type {(url: string, info: StreamInfo) => void} */
function changeRetention(url, { ttl, maxBytes }) {
  const whole = { pattern: "\\d+", placeholder: "No limit" };
  ask({
    title: "Retention",
    text: "Events past a limit are deleted, read or not. Raising it again brings nothing back.",
    fields: [
      {
        label: "Seconds to keep an event",
        name: "ttl",
        value: ttl < FOREVER_SECONDS ? String(ttl) : "",
        hint: "A day has 86400",
        ...whole,
      },
      { label: "Bytes to keep", name: "maxBytes", value: String(maxBytes ?? ""), ...whole },
    ],
    verb: "Save",
    run: ({ ttl, maxBytes }) =>
      api.put(`${url}/config`, {
        json: { ttl: BigInt(ttl || FOREVER_SECONDS), maxBytes: maxBytes ? BigInt(maxBytes) : null },
      }),
  });
}

/** @param {{ url: string }} props */
function Readers({ url }) {
  /** @type {import("../../lib/load.js").Loading<[Program[], { id: Long, lag: number }[]]>} */
  const readers = useLoad(() => Promise.all([api.get(`${url}/flows`), api.get(`${url}/consumers`)]), [url], SLOW_MS);
  const [flows = [], groups = []] = readers.data ?? [];
  if (!flows.length && !groups.length) return null;
  return html`<${Card} title="Read by" padded>
    ${flows.map((flow) => html`<${Reference} icon="flow" href=${programLink({ ...flow, kind: "flows" })} label=${flow.name} note=${`Flow of ${flow.app}`} />`)}
    ${groups
      .slice(-GROUPS_SHOWN_MAX)
      .map(
        ({ id, lag }) =>
          html`<p class="row between">
            <span>${`Consumer group ${id}`}</span><span class="muted">${`lag ${count(lag)}`}</span>
          </p>`,
      )}
  <//>`;
}

/** @param {{ id: string }} props */
export function StreamPage({ id }) {
  const url = scoped`/streams/${id}`;
  const stream = useLoad(() => readStream(id), [id], LIVE_MS);
  const { info, topic } = stream.data ?? {};
  const name = topic?.name ?? id;
  const truncate = () =>
    askToDestroy("Truncate", name, "All its events are deleted, read or not.", () => api.post(`${url}/truncate`));
  const remove = () =>
    askToDestroy("Delete", name, "Its events, views and consumer groups go with it.", async () => {
      await api.delete(topic ? scoped`/v0/topics/${id}` : url);
      go(link(["streams"]));
    });
  return html`<${Heading}
      title=${name}
      parent=${["Streams", link(["streams"])]}
      badge=${info && html`<span class="chip">${kindOf(topic)}</span>`}
    >
      ${
        info &&
        html`<a class="button" href=${queryLink(`${topic ? "topic" : "stream"}_${name}`)}>Query</a>
          <a class="button" href=${link(["metadata", topic ? "topics" : "streams", id])}>Lineage</a>
          <${Button} label="Retention" icon="clock" needs="writer" run=${() => changeRetention(url, info)} />
          <${Button} label="Truncate" icon="close" needs="writer" run=${truncate} />
          <${Button} label="Delete" icon="trash" needs="writer" run=${remove} />`
      }
    <//>
    ${loaded(
      stream,
      ({ info, events, bytes }) =>
        html`<div class="figures">
            <${Figure} label="Events" value=${count(info.events)} />
            <${Figure} label="Rate" value=${rate(info.rate)} trend=${events.values.some(Boolean) && events.values} />
            <${Figure}
              label="Taken in over HTTP"
              value=${`${size(bytes.rate)}/s`}
              trend=${bytes.values.some(Boolean) && bytes.values}
            />
            <${Figure} label="Keeps" value=${retention(info)} />
          </div>
          <div class="columns wide">
            <${Tail} url=${url} startOffset=${info.startOffset} />
            <div class="stack"><${Send} id=${id} isTopic=${Boolean(topic)} /><${Readers} url=${url} /></div>
          </div>`,
    )}`;
}
