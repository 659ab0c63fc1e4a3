import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { delimiter, dirname } from "node:path";
import { SHOP, answer, button, cells, gone, group, heading, link, region, sees, suite } from "./harness.js";

const test = suite();

const deploy = (api, source) => api("POST", "/apps", source, { "X-Archive-Name": "app.js" });

test("a run that was stopped and one that completed read differently", async ({ page, api, open }) => {
  await deploy(
    api,
    `export default { name: "Batch", workflows: { Steps: { steps: Array.from({ length: 60 }, (_, index) => ({
      name: "step" + index,
      run(ctx) { for (const end = Date.now() + Number(ctx.args.ms ?? 0); Date.now() < end; ); },
    })) } } }`,
  );
  await open("/apps/Batch/workflows/Steps/history");
  const steps = region(page, "Steps");
  await button(steps, "Run").click();
  await sees(page.locator(".toast"), "Started a run of Steps");
  await sees(group(steps, "Last run"), "Completed");
  await api("PUT", "/apps/Batch/workflows/Steps/runtimeargs", { ms: "500" });
  await button(steps, "Run").click();
  await button(steps, "Stop").click();
  await sees(group(steps, "Last run"), "Stopped");
  await sees(steps.getByRole("table"), "Stopped");
  assert.deepEqual(
    (await cells(steps)).map((run) => run[2]),
    ["Stopped", "Completed"],
  );
});

test("Start all goes on after a failure, and tells of each program", async ({ page, api, open }) => {
  await deploy(api, SHOP.replace("front: {", 'front: { init() { throw new Error("no catalog"); },'));
  await open("/apps/Shop");
  await button(page, "Start all").click();
  await heading(page, "Started 2 of 3 programs");
  const results = page.getByRole("dialog").getByRole("listitem");
  await sees(results, /Failed\s*Service Catalog.*no catalog/s);
  await sees(results, /Started\s*Flow Totals/);
  assert.equal((await api("GET", "/apps/Shop/flows/Totals/status")).status, "RUNNING");
  await button(page, "Close").click();
  await sees(region(page, "Totals").locator("header"), "Running");
  await button(page, "Stop all").click();
  await sees(page.locator(".toast"), "Stopped Totals, Lookup");
});

test("arguments with a blank or repeated name are refused", async ({ page, api, open, deployShop }) => {
  await deployShop();
  const url = "/apps/Shop/flows/Totals/runtimeargs";
  await api("PUT", url, { region: "north" });
  await open("/apps/Shop/flows/Totals/arguments");
  const flow = region(page, "Totals");
  await button(flow, "Add argument").click();
  await flow.getByLabel("Value of argument 2").fill("south");
  for (const [name, refusal] of [
    [" ", "Argument 2 has no name"],
    ["region", 'Arguments 1 and 2 are both named "region"'],
  ]) {
    await flow.getByLabel("Name of argument 2").fill(name);
    await button(flow, "Save").click();
    await sees(flow.getByRole("alert"), refusal);
  }
  assert.deepEqual(await api("GET", url), { region: "north" });
  await flow.getByLabel("Name of argument 2").fill("zone");
  await button(flow, "Save").click();
  await gone(button(flow, "Discard"));
  assert.deepEqual(await api("GET", url), { region: "north", zone: "south" });
  assert.equal(await flow.getByLabel("Value of argument 2").inputValue(), "south");
});

test("a start asks about unsaved arguments, and Start all leaves their program out", async ({ page, api, open }) => {
  await deploy(api, SHOP.replace("echo: (args) => args", "echo: (args, ctx) => ctx.args"));
  await open("/apps/Shop/procedures/Lookup/arguments");
  const [lookup, dialog] = [region(page, "Lookup"), page.getByRole("dialog")];
  const running = () => api("POST", "/apps/Shop/procedures/Lookup/methods/echo", {});
  await button(lookup, "Add argument").click();
  await lookup.getByLabel("Name of argument 1").fill("region");
  await lookup.getByLabel("Value of argument 1").fill("north");
  await button(page, "Start all").click();
  await sees(dialog.getByRole("listitem"), /Failed\s*Procedure Lookup.*not saved/s);
  await answer(page, "Close");

  await button(lookup, "Start").click();
  await answer(page, "Save and start");
  assert.deepEqual(await running(), { region: "north" });
  await gone(button(lookup, "Discard"));

  await button(lookup, "Stop").click();
  await lookup.getByLabel("Value of argument 1").fill("south");
  await button(lookup, "Start").click();
  await dialog.getByRole("checkbox").check();
  await answer(page, "Discard and start");
  assert.deepEqual(await running(), { region: "north" });
  assert.equal(await lookup.getByLabel("Value of argument 1").inputValue(), "north");
});

test("a service gets its path and query as they were typed", async ({ page, open, deployShop }) => {
  await deployShop("services/Catalog");
  await open("/apps/Shop");
  const catalog = region(page, "Catalog");
  for (const [typed, sent, path] of [
    ["green%20apple?b=&a=1&a=2&c", "green%20apple?b=&a=1&a=2&c", "green apple"],
    ["/grün 5%?q=a%26b+c#d?", "gr%C3%BCn%205%25?q=a%26b+c%23d?", "grün 5%"],
  ]) {
    await catalog.getByLabel("Path").fill(typed);
    const [request] = await Promise.all([page.waitForRequest(/\/methods\//), button(catalog, "Call").click()]);
    assert.equal(request.url().split("/methods/")[1], sent);
    await sees(group(catalog, "Reply"), `"path": "${path}"`);
  }
  await catalog.getByLabel("Path").fill("%2e%2E/status");
  await button(catalog, "Call").click();
  await sees(group(catalog, "Reply"), `can't be "." or ".."`);
});

test("an application's page gives commands that send an event to its stream", async ({ page, api, open }) => {
  await deploy(api, SHOP.replace('["orders"]', '["orders", "returns"]'));
  await open("/apps/Shop");
  const help = region(page, "Send events");
  await help.getByLabel("Stream to send to").selectOption("returns");
  await sees(group(help, "With curl"), "returns");
  const env = { PATH: dirname(process.env.FLOWSTEAD_BIN) + delimiter + process.env.PATH };
  for (const command of await help.locator("pre").allTextContents()) {
    execFileSync("sh", ["-c", command], { env, stdio: "pipe" });
  }
  assert.equal((await api("GET", "/streams/returns/info")).events, 2);
  await link(help, "Send from the console").click();
  await heading(page, "returns");
});
