// Sets the number of instances of a flowlet, procedure or runnable.

import { api } from "../../lib/api.js";
import { LIVE_MS, useLoad } from "../../lib/load.js";
import { html } from "../../lib/view.js";
import { Button } from "../../ui/button.js";
import { ask } from "../../ui/dialog.js";

const INSTANCES_MAX = 128;

/** @param {{ url: string, name: string, instances: number }} props */
export function Scale({ url, name, instances }) {
  const set = (/** @type {number} */ instances) => api.put(`${url}/instances`, { json: { instances } });
  const choose = () =>
    ask({
      title: `Scale ${name}`,
      fields: [
        {
          label: "Instances",
          name: "instances",
          type: "number",
          value: String(instances),
          hint: `From 1 to ${INSTANCES_MAX}`,
          required: true,
        },
      ],
      verb: "Scale",
      run: (given) => set(Number(given.instances)),
    });
  return html`<div class="stepper" role="group" aria-label=${`Instances of ${name}`}>
    <${Button}
      iconOnly
      icon="remove"
      label="One fewer"
      needs="writer"
      disabled=${instances <= 1}
      run=${() => set(instances - 1)}
    />
    <${Button} label=${String(instances)} needs="writer" run=${choose} />
    <${Button}
      iconOnly
      icon="add"
      label="One more"
      needs="writer"
      disabled=${instances >= INSTANCES_MAX}
      run=${() => set(instances + 1)}
    />
  </div>`;
}

/** Like `Scale`, where the number of instances is not known yet. @param {{ url: string, name: string }} props */
export function LoadedScale({ url, name }) {
  const { data } = useLoad(() => api.get(`${url}/instances`), [url], LIVE_MS);
  return data && html`<${Scale} url=${url} name=${name} instances=${data.instances ?? data.requested} />`;
}
