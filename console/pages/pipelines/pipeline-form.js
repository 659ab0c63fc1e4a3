// The dialog that names a pipeline and chooses its members.

import { api, scoped } from "../../lib/api.js";
import { useDraft } from "../../lib/draft.js";
import { go, link, route } from "../../lib/route.js";
import { html, useLayoutEffect } from "../../lib/view.js";
import { DialogForm, openDialog } from "../../ui/dialog.js";
import { Check, toggled } from "../../ui/form.js";
import { readClasses } from "./stages.js";
import { flowsOf, readMembers } from "./wiring.js";

/** @typedef {import("./wiring.js").WiredPipeline} WiredPipeline */

/** @param {{ pipeline?: WiredPipeline, candidates: import("./wiring.js").Member[] }} props */
function PipelineForm({ pipeline, candidates }) {
  const members = pipeline?.members.map(({ id }) => id) ?? [];
  const [chosen, setChosen, discard] = useDraft(`pipeline/${pipeline?.id ?? "new"}`, members);
  // Like the dialog's name field, the choice outlasts leaving the page, but not Cancel.
  useLayoutEffect(() => {
    const page = route.value;
    return () => void (page === route.value && discard());
  }, []);
  async function save(/** @type {Record<string, string>} */ { name }) {
    const json = {
      name,
      flows: flowsOf(
        candidates.filter(({ id }) => chosen.includes(id)),
        pipeline?.unlinked,
      ),
    };
    const saved = await api.post(pipeline ? scoped`/v0/pipelines/${pipeline.id}` : scoped`/v0/pipelines`, { json });
    discard();
    if (!pipeline) go(link(["pipelines", saved.id]));
  }
  return html`<${DialogForm}
    title=${pipeline ? `Edit ${pipeline.name}` : "New pipeline"}
    text="Its members start and stop together. The topics that they name join them up."
    fields=${[{ label: "Name", name: "name", value: pipeline?.name, required: true }]}
    verb=${pipeline ? "Save" : "Create"}
    run=${save}
  >
    <fieldset class="stack tight pipeline-members">
      <legend>Members</legend>
      ${candidates.map(
        ({ id, name, kind, connectorClass }) =>
          html`<${Check}
            label=${name}
            checked=${chosen.includes(id)}
            onChange=${(/** @type {boolean} */ isIn) => setChosen(toggled(chosen, id, isIn))}
            ><small>${kind === "streamApp" ? "stream app" : (connectorClass?.shortName ?? "connector")}</small><//
          >`,
      )}
      ${!candidates.length && html`<a href=${link(["connectors", "new"])}>There are no connectors yet. Create one first.</a>`}
    </fieldset>
  <//>`;
}

/** Without a pipeline, it creates one. @param {WiredPipeline} [pipeline] */
export async function editPipeline(pipeline) {
  const candidates = await readMembers(await readClasses());
  openDialog("Pipeline", html`<${PipelineForm} pipeline=${pipeline} candidates=${candidates} />`);
}
