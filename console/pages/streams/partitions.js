// A stream's partitions: the offsets of each, and the dialog that adds more.

import { api, scoped } from "../../lib/api.js";
import { counted } from "../../lib/format.js";
import { html } from "../../lib/view.js";
import { ask } from "../../ui/dialog.js";
import { Card } from "../../ui/page.js";

/** @type {(id: string, isTopic: boolean, info: StreamInfo) => void} */
export function changePartitions(id, isTopic, { partitionOffsets }) {
  /** @param {Record<string, string>} given */
  function run(given) {
    const wanted = Number(given.partitions);
    return isTopic
      ? api.put(scoped`/v0/topics/${id}`, { json: { numberOfPartitions: wanted } })
      : api.put(scoped`/streams/${id}/config`, { json: { partitions: wanted } });
  }

  ask({
    title: "Partitions",
    text: "The number can only be raised. Stored events stay where they are, and a key's new events may go to another partition.",
    fields: [
      {
        label: "Number of partitions",
        name: "partitions",
        value: String(partitionOffsets?.length ?? 1),
        hint: "From 1 to 128.",
        pattern: "\\d+",
      },
    ],
    verb: "Save",
    run,
  });
}

/** @param {{ info: StreamInfo }} props */
export function Partitions({ info: { partitionOffsets } }) {
  if (!partitionOffsets) return null;
  return html`<${Card} title="Partitions" padded>
    ${partitionOffsets.map(
      ({ partition, startOffset, endOffset }) =>
        html`<p class="row between">
          <span>${`Partition ${partition}`}</span>
          <span class="muted">${`${counted(endOffset - startOffset, "event")} from offset ${startOffset}`}</span>
        </p>`,
    )}
  <//>`;
}
