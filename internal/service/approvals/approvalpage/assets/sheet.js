// The parts of a request that never change, from a review.Sheet.

import { code, date, element, fieldValue, fileName, prose, quiet, row } from "./text.js";

const orNone = (text, show = prose) => (text ? show(text) : quiet("none"));
const value = (text) => (/^[0-9a-f]{32,}$/i.test(text) ? code(text) : fieldValue(text));

// naming tells one request from another: by what the client calls it, and by what its message is.
// The kind has a style that no name can imitate.
export function naming(sheet) {
  const { name, summary } = sheet;
  const lines = [name && fileName(name), summary && element("span", "", element("span", "kind", summary.name), " ", value(summary.value))].filter(Boolean);
  const [first = "Request " + sheet.id.slice(0, 8), second] = lines;
  return [element("strong", "", first), second];
}

// sharedFacts are the same for all requests of a batch.
export const sharedFacts = (sheet) => [
  ...row("Asked by", prose(sheet.client)),
  ...row("Client's key", code(sheet.client_key)),
  ...row("Reason", orNone(sheet.reason)),
  ...row("Context", orNone(sheet.context)),
  ...(sheet.mode ? row("Signature", sheet.mode) : []),
];

// Until a message has been read, nothing says that it is the file whose name it bears.
export const measured = (sheet) => (sheet.part ? ` of ${sheet.part}` : sheet.content ? "" : " of signed bytes");

export const ownFacts = (sheet, inBatch) => [
  ...(inBatch ? [] : row("Called", orNone(sheet.name, fileName))),
  ...(sheet.sha256 ? row("Size" + measured(sheet), `${sheet.size.toLocaleString("en")} bytes`) : []),
  ...(sheet.sha256 ? row("SHA-256" + measured(sheet), code(sheet.sha256)) : []),
  ...(new Date(sheet.deadline) > 0 ? row("Deadline", date(sheet.deadline)) : []),
  ...row("Id", code(sheet.id)),
];

// In a batch a message's lines are folded away, and never its warnings or fields.
export function message({ kind, warnings = [], fields = [], lines = [] }, inBatch) {
  const list = element("ol", "lines");
  for (const line of lines) {
    const text = prose(line);
    list.append(element("li", text.dir, text));
  }
  return [
    !inBatch && element("h2", "", "Message: " + kind),
    element("ul", "warnings", ...warnings.map((w) => element("li", "", w))),
    element("dl", "fields", ...fields.flatMap((field) => row(field.name, value(field.value)))),
    inBatch && lines.length ? element("details", "", element("summary", "", "Message: " + kind), list) : list,
  ];
}
