import assert from "node:assert/strict";
import { button, group, heading, region, row, sees, suite } from "./harness.js";
import { PASSWORD } from "./server.js";

const test = suite({ secure: true });

async function logIn(page, user, password = PASSWORD) {
  await page.getByLabel("User").fill(user);
  await page.getByLabel("Password").fill(password);
  await page.keyboard.press("Enter");
}

/** Collects the challenges for which the browser would show its own prompt. A headless one shows none. */
async function watchPrompts(context, page) {
  const [session, prompts] = [await context.newCDPSession(page), []];
  session.on("Fetch.requestPaused", ({ requestId }) => session.send("Fetch.continueRequest", { requestId }));
  session.on("Fetch.authRequired", ({ requestId, request }) => {
    prompts.push(request.url);
    session.send("Fetch.continueWithAuth", { requestId, authChallengeResponse: { response: "CancelAuth" } });
  });
  await session.send("Fetch.enable", { handleAuthRequests: true, patterns: [{ urlPattern: "*/token*" }] });
  return prompts;
}

test("a wrong password is told on the page, and not by the browser's prompt", async ({
  page,
  context,
  server,
  open,
}) => {
  const prompts = await watchPrompts(context, page);
  await open();
  await logIn(page, "root", "wrong");
  await sees(page.getByRole("alert"), "The user or the password is wrong");
  assert.deepEqual(prompts, []);
  // An ordinary request does prompt, so the watch works.
  await page.evaluate(() => fetch("/token").then(({ status }) => status));
  assert.deepEqual(prompts, [`${server.origin}/token`]);
});

test("a log-in leads to the linked page, and a log-out revokes its token", async ({
  page,
  context,
  server,
  api,
  open,
}) => {
  await api("PUT", "/streams/clicks");
  await open("/streams/clicks");
  const tailing = page.waitForRequest(/\/tail/);
  await logIn(page, "root");
  await page.getByLabel("Body").fill("first");
  await button(page, "Send").click();
  await row(page, "first").waitFor();
  const { authorization } = (await tailing).headers();
  const status = async () => (await fetch(`${server.origin}/v2/apps`, { headers: { authorization } })).status;
  assert.equal(await status(), 200);

  const other = await context.newPage();
  await other.goto(page.url());
  await button(other, "Log out").click();
  await heading(other, "Log in to Flowstead");
  await heading(page, "Log in to Flowstead");
  assert.equal(await status(), 401);
});

test("a token that is no longer good leads to the log-in, and back to the same page", async ({
  page,
  server,
  open,
  deployShop,
}) => {
  await server.call("PUT", "/v3/users/operator", { password: PASSWORD, role: "writer" });
  await deployShop();
  await open("/apps/Shop/flows/Totals/history");
  await logIn(page, "operator");
  await heading(page, "It has never run");
  const address = page.url();
  await server.call("DELETE", "/v3/users/operator/tokens");
  await sees(page.getByRole("status"), "Your log-in has expired");
  await logIn(page, "operator");
  await heading(page, "It has never run");
  assert.equal(page.url(), address);
});

test("a reader sees its one namespace, and is told why it can't change it", async ({
  page,
  main,
  server,
  namespace,
  api,
  open,
  deployShop,
}) => {
  await server.call("PUT", "/v3/users/analyst", { password: PASSWORD, role: "reader", namespace });
  await deployShop("procedures/Lookup");
  await page.goto(`${server.origin}/console/`);
  await logIn(page, "analyst");
  await sees(main, `You are a reader in ${namespace}`);
  await sees(region(page, "Health"), "server is up");

  await open("/apps/Shop");
  await button(region(page, "Totals"), "Start").click();
  await sees(
    page.locator(".toast"),
    `needs the role writer in ${namespace}, which analyst does not have. Ask an admin`,
  );
  assert.equal((await api("GET", "/apps/Shop/flows/Totals/status")).status, "STOPPED");

  const lookup = region(page, "Lookup");
  await button(lookup, "Call").click();
  await sees(group(lookup, "Reply"), "200");
  await lookup.getByLabel("Method").selectOption("reset");
  await button(lookup, "Call").click();
  await sees(group(lookup, "Reply"), /403.*may only read.*Ask an admin/);

  await page.goto(`${server.origin}/console/#/default/apps`);
  await sees(main, "you have no role in it");
});

test("a log-out that the server missed says so, can be repeated, and drops drafts", async ({
  page,
  server,
  open,
  deployShop,
}) => {
  await deployShop();
  await open("/apps/Shop");
  const reading = page.waitForRequest(/\/versions/);
  await logIn(page, "root");
  const { authorization } = (await reading).headers();
  const status = async () => (await fetch(`${server.origin}/v2/apps`, { headers: { authorization } })).status;
  await page.getByLabel("Path").fill("items/7");
  await server.halt();
  await button(page, "Log out").click();
  await sees(page.getByRole("alert"), "The token stays valid");
  await button(page, "Try again").click();
  await sees(page.getByRole("alert"), "still not confirmed");
  await server.resume();
  assert.equal(await status(), 200);
  await button(page, "Try again").click();
  await sees(page.getByRole("status"), "Your token is revoked");
  assert.equal(await status(), 401);
  await logIn(page, "root");
  assert.equal(await page.getByLabel("Path").inputValue(), "");
});
