// Reads a page of any dataset as text. Cells travel as hex, so that bytes which are no text are not garbled.

import { api, path, request, scoped } from "../../lib/api.js";
import { parseJson, toJson } from "../../lib/json.js";
import { route } from "../../lib/route.js";
import { keyRanges, looksLikeHex } from "./ranges.js";

const PAGE_ROWS = 50;
const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/**
 * @typedef {object} Row
 * @property {string} id unlike the key as it is shown, no other row has the same
 * @property {string} key
 * @property {boolean} [isTextLikeHex] the key is a text that could be taken for bytes
 * @property {[column: string, value: string][]} cells
 *
 * @typedef {{ rows: Row[], next?: string | null }} RowPage
 */

/** @type {(hex: string) => string | undefined} */
function asText(hex) {
  const bytes = Uint8Array.from({ length: hex.length / 2 }, (_, index) =>
    parseInt(hex.slice(index * 2, index * 2 + 2), 16),
  );
  if (bytes.some((byte) => byte < 9 || (byte > 13 && byte < 32))) return undefined;
  try {
    return utf8.decode(bytes);
  } catch {
    return undefined;
  }
}

/** @type {(hex: string) => string} */
const shown = (hex) => asText(hex) ?? `0x${hex}`;

/**
 * Where the dataset does not say, 8 bytes that are no text are a counter.
 * @type {(hex: string, valueType?: string) => string}
 */
function shownValue(hex, valueType) {
  if (valueType === "bytes") return `0x${hex}`;
  const isCounter = hex.length === 16 && (valueType === "counter" || asText(hex) === undefined);
  return isCounter ? String(BigInt.asIntN(64, BigInt(`0x${hex}`))) : shown(hex);
}

/** @type {(name: string, cursor: string) => Promise<RowPage>} */
async function readKijiPage(name, cursor) {
  const url = path`/v1/instances/${route.value.namespace}/tables/${name}/rows`;
  const text = await (await request("GET", url, { query: { limit: PAGE_ROWS + 1, start_rk: cursor } })).text();
  /** @type {{ entityId: string, rowKey: string, cells: Record<string, Record<string, { value: unknown }[]>> }[]} */
  const all = text.split("\r\n").filter(Boolean).map(parseJson);
  const rows = all.slice(0, PAGE_ROWS).map(({ entityId, rowKey, cells }) => ({
    id: rowKey,
    key: entityId,
    cells: Object.entries(cells).flatMap(([family, columns]) =>
      Object.entries(columns).map(
        ([qualifier, [{ value }]]) =>
          /** @type {[string, string]} */ ([
            `${family}:${qualifier}`,
            typeof value === "string" ? value : toJson(value),
          ]),
      ),
    ),
  }));
  return { rows, next: all.at(PAGE_ROWS)?.rowKey };
}

/**
 * A page of the ranges, one after the other. A cursor into any but the first begins with the range's index and `~`.
 * @param {string} name
 * @param {import("./ranges.js").KeyRange[]} ranges
 * @param {string} cursor
 */
async function scan(name, ranges, cursor) {
  const url = scoped`/tables/${name}/rows`;
  const [, first = "0", within] = /^(?:(\d)~)?(.*)$/s.exec(cursor) ?? [];
  /** @type {{ row: string, columns: Record<string, string> }[]} */
  const rows = [];
  for (let index = Number(first); index < ranges.length; index += 1) {
    if (rows.length === PAGE_ROWS) return { rows, next: `${index}~` };
    const from = index === Number(first) ? within : "";
    const query = { encoding: "hex", limit: PAGE_ROWS - rows.length, ...ranges[index], cursor: from };
    const page = await api.get(url, { query });
    rows.push(...page.rows);
    if (page.next) return { rows, next: index ? `${index}~${page.next}` : String(page.next) };
  }
  return { rows };
}

/** The server gives the values of SQL as text, and leaves NULL out. @type {(name: string, cursor: string) => Promise<RowPage>} */
async function readTypedPage(name, cursor) {
  /** @type {{ rows: { row: string, columns: Record<string, string> }[], next: string | null }} */
  const { rows, next } = await api.get(scoped`/tables/${name}/rows`, { query: { limit: PAGE_ROWS, cursor } });
  return {
    rows: rows.map(({ row, columns }, index) => ({
      id: `${cursor} ${index}`,
      key: row,
      cells: Object.entries(columns),
    })),
    next,
  };
}

/** @type {(dataset: Dataset, prefix: string, cursor: string) => Promise<RowPage>} */
export async function readPage({ name, type, properties, table }, prefix, cursor) {
  if (table) return readTypedPage(name, cursor);
  if (type === "kijiTable") return readKijiPage(name, cursor);
  const page = await scan(name, keyRanges(prefix), cursor);
  /** @param {string} hex */
  function columnName(hex) {
    if (type === "timeseriesTable") return String(BigInt(`0x${hex}`) - 2n ** 63n);
    return type === "keyValueTable" || type === "objectStore" ? "Value" : shown(hex);
  }
  // The columns are sorted here, since an object puts keys that look like numbers first.
  const rows = page.rows.map(({ row, columns }) => ({
    id: row,
    key: shown(row),
    isTextLikeHex: looksLikeHex(asText(row) ?? ""),
    cells: Object.keys(columns)
      .sort()
      .map(
        (hex) => /** @type {[string, string]} */ ([columnName(hex), shownValue(columns[hex], properties.valueType)]),
      ),
  }));
  return { rows, next: page.next };
}
