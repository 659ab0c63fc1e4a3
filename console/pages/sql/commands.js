// What kind of statement a text is, as far as its first words tell, and how to say what it did.

import { counted } from "../../lib/format.js";

const COMMAND =
  /^\s*(?:(CREATE|ALTER|DROP)\s+(?:OR\s+REPLACE\s+|UNIQUE\s+)?(MATERIALIZED\s+VIEW|\w+)|(UPDATE|DELETE|TRUNCATE|FLUSH)\b)/;
/** @type {Record<string, string>} */
const ROW_VERBS = { INSERT: "Inserted", UPDATE: "Updated", DELETE: "Deleted" };

/** A command such as `INSERT` or `CREATE TABLE`, or nothing for a query. @param {string} text */
export function commandOf(text) {
  const words = text.replace(/--.*|\/\*[^]*?\*\/|'[^']*'|"[^"]*"/g, " ").toUpperCase();
  const [, verb, kind, plain] = COMMAND.exec(words) ?? [];
  if (verb) return `${verb} ${kind.replace(/\s+/, " ")}`;
  return plain ?? (/\bINSERT\b/.test(words) ? "INSERT" : "");
}

/** @type {(text: string) => boolean} */
export const mayWrite = (text) => !["", "FLUSH"].includes(commandOf(text));

/** What a statement without results has done. @type {(text: string, rows?: number) => string} */
export function outcomeOf(text, rows = 0) {
  const command = commandOf(text);
  return command in ROW_VERBS
    ? `${ROW_VERBS[command]} ${counted(rows, "row")}`
    : `${command || "The statement"} is done`;
}
