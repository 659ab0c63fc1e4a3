import assert from "node:assert/strict";
import { answer, button, doubleClick, gone, group, link, row, sees, suite } from "./harness.js";

const test = suite();

async function annotate(api, name, tags, properties) {
  await api("PUT", `/tables/${name}`);
  await api("POST", `/datasets/${name}/metadata/tags`, tags);
  await api("POST", `/datasets/${name}/metadata/properties`, properties);
}

test("the search box keeps every letter at any speed, and follows the address", async ({ page, open }) => {
  await open("/metadata");
  const box = page.getByRole("searchbox");
  for (const delay of [0, 100, 205, 220, 350]) {
    await box.clear();
    await box.pressSequentially(`orders${delay}`, { delay });
    assert.equal(await box.inputValue(), `orders${delay}`);
    await page.waitForURL(new RegExp(`q=orders${delay}$`));
  }
  await open("/metadata?q=linked");
  await page.waitForFunction(() => document.querySelector("input.search").value === "linked");
});

test("a chip finds exactly its tag, or its property's value", async ({ page, main, api, open }) => {
  await annotate(api, "wanted", ["prod"], { owner: "data team" });
  await annotate(api, "longer", ["production"], { owner: "web team" });
  await annotate(api, "piece", ["prod-eu"], { owner: "data team two", backup: "data team" });
  for (const from of ["/metadata", "/metadata/datasets/wanted"]) {
    for (const chip of ["prod", "owner: data team"]) {
      await open(from);
      await link(main, chip).click();
      await button(page, `Search without ${chip}`).waitFor();
      await sees(main.getByRole("status"), /^1 result$/);
      await row(page, "wanted").waitFor();
    }
  }
  await button(page, "Search without owner: data team").click();
  await row(page, "longer").waitFor();
});

test("a double click on a tag's cross removes one tag", async ({ page, main, api, open }) => {
  await annotate(api, "notes", ["tag1", "tag2", "tag3"], { owner: "ann" });
  await open("/metadata/datasets/notes");
  await doubleClick(page, button(page, "Remove tag1"), () => gone(link(main, "tag1")));
  await button(page, "Remove owner").click();
  await gone(link(main, "owner: ann"));
  assert.deepEqual(await api("GET", "/datasets/notes/metadata/tags?scope=user"), ["tag2", "tag3"]);
});

test("a property is overwritten only after its old value was shown", async ({ page, main, api, open }) => {
  await annotate(api, "notes", ["draft"], { owner: "ann" });
  await open("/metadata/datasets/notes");
  const dialog = page.getByRole("dialog");
  await button(page, "Property").click();
  await dialog.getByLabel("Key").fill("owner");
  await dialog.getByLabel("Value").fill("bob");
  await button(dialog, "Set").click();
  await sees(group(dialog, "Current value"), "ann");
  assert.deepEqual(await api("GET", "/datasets/notes/metadata/properties?scope=user"), { owner: "ann" });
  await answer(page, "Replace");
  await link(main, "owner: bob").waitFor();
});

test("a long lineage shows whole names, and begins with its source on screen", async ({ page, api, open }) => {
  const names = Array.from({ length: 13 }, (_, step) => `customer_orders_enriched_step_${step}`);
  for (const name of names) await api("PUT", `/data/datasets/${name}`, { typeName: "keyValueTable" });
  await api("PUT", `/tables/${names[0]}/rows/tea`, { c: "3" });
  for (const [step, name] of names.slice(1).entries()) {
    const { handle } = await api("POST", "/data/queries", {
      query: `INSERT INTO ${name} SELECT * FROM ${names[step]}`,
    });
    while (["PENDING", "RUNNING"].includes((await api("GET", `/data/queries/${handle}`)).status));
  }
  for (const width of [1280, 390]) {
    await page.setViewportSize({ width, height: 900 });
    await open(`/metadata/datasets/${names.at(-1)}`);
    await page.reload();
    const graph = group(page, "Lineage graph");
    const source = await link(graph, new RegExp(`^${names[0]}`)).boundingBox();
    const frame = await graph.boundingBox();
    assert.ok(source.x >= frame.x && source.x + source.width <= frame.x + frame.width, `across, at ${width}`);
    assert.ok(source.y >= frame.y && source.y + source.height <= frame.y + frame.height, `down, at ${width}`);
    const cut = await graph
      .locator("strong, small")
      .evaluateAll((texts) =>
        texts.filter((text) => text.scrollWidth > text.clientWidth).map((text) => text.textContent),
      );
    assert.deepEqual(cut, []);
  }
});
