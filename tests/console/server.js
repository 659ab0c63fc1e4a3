// The real binary, on a free port and a throw-away data directory.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

export const PASSWORD = "pässword: 1";

const BINARY = process.env.FLOWSTEAD_BIN;
/** The environment, without the developer's own settings. */
const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("FLOWSTEAD_")));

export class Server {
  #data = mkdtempSync(join(tmpdir(), "flowstead-console-"));
  #flags;
  #env;
  #child;
  #token;
  origin;

  /** A secure server has the user `root`, as whom `call` acts. */
  static async start({ secure = false, flags = [], env: settings = {} } = {}) {
    assert.ok(BINARY, "set FLOWSTEAD_BIN to the flowstead binary, or run scripts/test-integration --console");
    const server = new Server();
    server.#flags = ["--data-dir", server.#data, ...(secure ? ["--secure"] : []), ...flags];
    server.#env = { ...env, ...settings };
    if (secure) {
      const add = ["user", "add", "root", "--role", "admin", "--password-stdin", "--data-dir", server.#data];
      execFileSync(BINARY, add, { input: PASSWORD, env, stdio: "pipe" });
    }
    await server.resume();
    if (secure) {
      const Authorization = `Basic ${Buffer.from(`root:${PASSWORD}`).toString("base64")}`;
      server.#token = (await server.call("GET", "/token", undefined, { Authorization })).access_token;
    }
    return server;
  }

  /** Starts the process, on the port that it had if it has run before. `flags` hold for this start alone. */
  async resume(flags = []) {
    const port = this.origin ? new URL(this.origin).port : "0";
    this.#child = spawn(BINARY, ["serve", "--port", port, ...this.#flags, ...flags], { env: this.#env });
    let [output, log] = ["", ""];
    this.#child.stderr.on("data", (text) => (log += text));
    this.origin = await new Promise((resolve, reject) => {
      this.#child.stdout.on("data", (text) => {
        const address = /(http:\/\/[\d.]+:\d+)\D/.exec((output += text));
        if (address) resolve(address[1]);
      });
      this.#child.on("error", reject).on("exit", () => reject(new Error(`the server ended:\n${log}`)));
    });
  }

  /** The process keeps its connections and answers nothing, until `thaw`. */
  freeze() {
    this.#child.kill("SIGSTOP");
  }

  thaw() {
    this.#child.kill("SIGCONT");
  }

  /** Undoes `freeze` and `halt`. */
  async recover() {
    if (this.#hasEnded()) await this.resume();
    else this.thaw();
  }

  #hasEnded() {
    return this.#child.exitCode !== null || this.#child.signalCode !== null;
  }

  async halt() {
    if (this.#hasEnded()) return;
    this.#child.kill();
    this.thaw();
    await once(this.#child, "exit");
  }

  async remove() {
    await this.halt();
    rmSync(this.#data, { recursive: true });
  }

  /** Fails unless the status is 2xx. A body that is neither text nor bytes goes as JSON. */
  async call(method, path, body, headers) {
    const response = await fetch(this.origin + path, {
      method,
      body: typeof body === "string" || body instanceof Uint8Array ? body : JSON.stringify(body),
      headers: { ...(this.#token && { Authorization: `Bearer ${this.#token}` }), ...headers },
    });
    const text = await response.text();
    assert.ok(response.ok, `${method} ${path}: ${response.status} ${text}`);
    return text && response.headers.get("content-type")?.includes("json") ? JSON.parse(text) : text;
  }
}
