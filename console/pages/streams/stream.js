// A stream or topic: its figures, its tail, who reads it, and how long it keeps events.

import { ApiError, api, path, scoped } from "../../lib/api.js";
import { measureStreams, programLink, readTopics } from "../../lib/catalog.js";
import { count, counted, rate, size } from "../../lib/format.js";
import { LIVE_MS, SLOW_MS, useLoad } from "../../lib/load.js";
import { readSeries } from "../../lib/metrics.js";
import { go, link } from "../../lib/route.js";
import { html, useRef, useState } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { askToDestroy } from "../../ui/dialog.js";
import { Card, Figure, Heading, Reference } from "../../ui/page.js";
import { Notice, loaded } from "../../ui/states.js";
import { QueryLink } from "../sql/names.js";
import { kindOf, retention } from "./list.js";
import { Partitions, changePartitions } from "./partitions.js";
import { changeRetention } from "./retention.js";
import { Send } from "./send.js";
import { Tail } from "./tail.js";

const GROUPS_AT_FIRST = 10;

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

/** @param {{ url: string }} props */
function Readers({ url }) {
  /** @type {import("../../lib/load.js").Loading<[Program[], { id: Long, lag: number }[]]>} */
  const readers = useLoad(() => Promise.all([api.get(`${url}/flows`), api.get(`${url}/consumers`)]), [url], SLOW_MS);
  const [flows = [], groups = []] = readers.data ?? [];
  const [shown, setShown] = useState(GROUPS_AT_FIRST);
  const hidden = groups.length - shown;
  if (!flows.length && !groups.length) return null;
  return html`<${Card} title="Read by" padded>
    ${flows.map((flow) => html`<${Reference} icon="flow" href=${programLink({ ...flow, kind: "flows" })} label=${flow.name} note=${`Flow of ${flow.app}`} />`)}
    ${groups
      .slice(-shown)
      .map(
        ({ id, lag }) =>
          html`<p class="row between">
            <span>${`Consumer group ${id}`}</span><span class="muted">${`lag ${count(lag)}`}</span>
          </p>`,
      )}
    ${hidden > 0 && html`<div><${Button} look="plain" label=${`Show ${counted(hidden, "older group")}`} run=${() => setShown(Infinity)} /></div>`}
  <//>`;
}

/** @param {{ id: string }} props */
export function StreamPage({ id }) {
  const url = scoped`/streams/${id}`;
  const stream = useLoad(() => readStream(id), [id], LIVE_MS);
  const { info, topic } = stream.data ?? {};
  const name = topic?.name ?? id;
  const firstGeneration = useRef(info?.generation);
  firstGeneration.current ??= info?.generation;
  const isRemade = info && info.generation !== firstGeneration.current;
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
        html`<${QueryLink} stream=${id} />
          <a class="button" href=${link(["metadata", topic ? "topics" : "streams", id])}>Lineage</a>
          <${Button} label="Retention" icon="clock" needs="writer" run=${() => changeRetention(url, name, info)} />
          <${Button}
            label="Partitions"
            icon="stream"
            needs="writer"
            run=${() => changePartitions(id, Boolean(topic), info)}
          />
          <${Button} label="Truncate" icon="close" needs="writer" run=${truncate} />
          <${Button} label="Delete" icon="trash" needs="writer" run=${remove} />`
      }
    <//>
    ${loaded(
      stream,
      ({ info, events, bytes }) =>
        html`${isRemade && html`<${Notice} tone="warn">This stream was deleted and made again. The page shows only the new one.<//>`}
          <div class="figures">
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
            <${Tail} key=${info.generation} url=${url} info=${info} />
            <div class="stack">
              <${Send} id=${id} isTopic=${Boolean(topic)} /><${Readers} url=${url} /><${Partitions} info=${info} />
            </div>
          </div>`,
    )}`;
}
