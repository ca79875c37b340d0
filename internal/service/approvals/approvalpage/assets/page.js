// The page keeps what it knows in the variables below, and draw makes the
// document agree with them. A control that stays on display is never replaced.

import { code, date, element, fileName, fill, prose, quiet, timeLeft } from "./text.js";
import { measured, message, naming, ownFacts, sharedFacts } from "./sheet.js";

const pollMillis = 2000;
const $ = (id) => document.getElementById(id);

let approver; // in whose name the page acts
let open = new Map(); // id → sheet, as last listed
let records = new Map(); // id → own decision and ending, latest first
let problem; // why the last poll failed
let stale = true; // the last poll brought no list
let members = []; // the requests on display: one, or a batch as it was when chosen
let reading; // stops the reading of their messages
let asked; // the open dialog's verb and members
let lastAsked; // the requests for which the reason was typed
let unseen = []; // the ids of failed decisions that were not on display
const sending = new Set(); // the ids of decisions under way
const unsent = new Map(); // id → why a decision has failed, if the server may not know
const cardOf = new Map(); // id → the key of its card, which outlasts a batch's name

const verbs = {
  approve: { label: "Approve", done: "approved", noun: "approval" },
  deny: { label: "Deny", done: "denied", noun: "denial" },
};
const endings = {
  open: "Still open",
  signed: "Signed",
  denied: "Denied: too few signers were left",
  expired: "Expired without a signature",
  cancelled: "Cancelled by the client",
  failed: "Failed",
};

async function call(method, path, { body, signal, key = sessionStorage.getItem("session") } = {}) {
  let response, answer;
  try {
    response = await fetch("/api/" + path, {
      method,
      signal,
      headers: { Authorization: "Bearer " + key },
      body: body && JSON.stringify(body),
    });
    answer = await response.json();
  } catch {
    throw Object.assign(new Error("quorate has stopped. Start it again for a new address."), { passing: true });
  }
  if (!response.ok) throw Object.assign(new Error(answer.error), { detail: answer.detail, passing: Boolean(answer.detail) });
  return answer;
}

// How a request stands.

const signerName = (i, name) => (name ? [`signer-${i} "`, prose(name), '"'] : [`signer-${i}`]);
const own = (notes) => notes?.find((n) => n.signer === approver.signer);
const expired = (sheet) => new Date(sheet.deadline) <= Date.now();
const count = (progress) => `${progress.approved.length} of ${progress.threshold} approvals`;
const requests = (n) => (n === 1 ? "1 request" : `${n} requests`);

function ownDecision(id) {
  const sheet = open.get(id);
  if (own(sheet?.progress.denied)) return "denied";
  if (own(sheet?.progress.set_aside)) return undefined;
  if (sheet?.progress.approved.includes(approver.signer) && !sheet.by_policy) return "approved";
  // The log also has decisions that went to a file, and were never delivered.
  return sheet && !stale ? undefined : records.get(id)?.decision;
}

const failure = (id) => !ownDecision(id) && !sending.has(id) && (records.get(id)?.failure ?? unsent.get(id));

function allows(verb, { id, sheet }) {
  const undecided = !stale && open.has(id) && !expired(open.get(id)) && !ownDecision(id) && !sending.has(id);
  return undecided && (verb === "deny" || Boolean(sheet && !sheet.obstacle && !open.get(id).obstacle));
}

function ending(record) {
  const className = { signed: "good", open: "quiet" }[record?.outcome] ?? (record?.outcome ? "bad" : "quiet");
  const words = endings[record?.outcome] ?? "Its ending is not known";
  return element("span", className, words, record?.detail && ": ", record?.detail && prose(record.detail));
}

function ownPart(id) {
  if (failure(id)) return element("span", "bad", "Your decision did not go through");
  if (own(open.get(id)?.progress.set_aside)) return element("span", "bad", "Your approval was set aside");
  const decided = records.get(id)?.decided;
  return ownDecision(id) && quiet(`You ${ownDecision(id)}`, decided && ` · ${date(decided).slice(0, 10)}`);
}

// The lists.

function bar(progress) {
  return Object.assign(element("progress"), { max: progress.threshold, value: progress.approved.length, ariaLabel: "Approvals" });
}

function openCard(sheets) {
  const [first] = sheets;
  const asker = [first.reason && element("span", "", prose(first.reason)), quiet(prose(first.client), ` · ${timeLeft(first.deadline)}`)];
  if (sheets.length === 1) {
    return [...naming(first), ...asker, bar(first.progress), quiet(count(first.progress), " · ", code(first.id.slice(0, 8))), ownPart(first.id)];
  }
  const failed = sheets.filter((s) => failure(s.id) || own(s.progress.set_aside)).length;
  return [
    element("strong", "", `Batch of ${sheets.length}`),
    element("span", "", ...sheets.slice(0, 3).flatMap((s, i) => [i && ", ", fileName(s.name || s.id.slice(0, 8))]), sheets.length > 3 && ", …"),
    ...asker,
    quiet(`You have decided on ${sheets.filter((s) => ownDecision(s.id)).length} of ${sheets.length}`),
    failed && element("span", "bad", `Your decision on ${requests(failed)} did not go through`),
  ];
}

const pastCard = (record) => [...naming(record), record.reason && quiet(prose(record.reason)), ending(record), ownPart(record.id)];

// drawCards takes [key, ids, content] for each card.
function drawCards(list, cards) {
  const items = new Map([...list.children].map((item) => [item.dataset.id, item]));
  const keys = new Set(cards.map(([key]) => key));
  for (const [key, item] of items) if (!keys.has(key)) item.remove();
  cards.forEach(([key, ids, content], i) => {
    const item = items.get(key) ?? element("li", "", element("button"));
    item.dataset.id = key;
    // Open requests keep their places, in whichever order they are listed next.
    if (list.id === "history" ? list.children[i] !== item : !item.isConnected) list.insertBefore(item, (list.id === "history" && list.children[i]) || null);
    item.firstChild.onclick = () => choose(ids);
    item.firstChild.ariaCurrent = members.some((m) => ids.includes(m.id));
    fill(item.firstChild, ...content);
  });
}

const batches = () => [...Map.groupBy(open.values(), (sheet) => sheet.batch ?? sheet.id).values()];
const cardButton = (id) => document.querySelector(`#history [data-id="${id}"] button`) ?? document.querySelector(`[data-id="${cardOf.get(id)}"] button`);

function drawLists() {
  const focused = document.activeElement.closest("nav li");
  drawCards($("requests"), batches().map((sheets) => {
    const ids = sheets.map((s) => s.id);
    const key = ids.map((id) => cardOf.get(id)).find(Boolean) ?? ids[0];
    for (const id of ids) cardOf.set(id, key);
    return [key, ids, openCard(sheets)];
  }));
  const past = [...records.values()].filter((r) => !open.has(r.id));
  drawCards($("history"), past.map((r) => [r.id, [r.id], pastCard(r)]));
  $("none").hidden = open.size > 0 || stale;
  $("history-title").hidden = past.length === 0;
  if (focused && !focused.contains(document.activeElement)) (focused.isConnected ? focused.firstChild : cardButton(focused.dataset.id))?.focus({ preventScroll: true });
}

// The requests on display.

function progressLines(progress) {
  const bad = (...children) => element("p", "bad", ...children);
  const called = (i) => signerName(i, progress.names?.[i]);
  const note = (what) => (n) => bad(...called(n.signer), ` ${what}`, n.reason && ": ", n.reason && prose(n.reason));
  const names = progress.approved.flatMap((i, k) => [k ? ", " : ": ", ...called(i)]);
  return [
    element("p", "", element("strong", "", count(progress)), ...names),
    ...progress.denied.map(note("denied")),
    ...progress.set_aside.map(note("has an approval set aside")),
    progress.failed_sets && bad(`Sets of approvals that did not give the key: ${progress.failed_sets}`),
    progress.obstacle && bad("It cannot be signed yet: ", prose(progress.obstacle)),
  ];
}

function outcomeLines({ id, sheet, error }) {
  const line = (className, ...children) => element("p", className, ...children);
  const [listed, record, decision] = [open.get(id), records.get(id), ownDecision(id)];
  const lines = [
    decision && line(decision === "approved" ? "good" : "bad", `You ${decision} this request`, record?.decided && ` at ${date(record.decided)}`, ...(record?.denial ? [": ", prose(record.denial)] : ["."])),
    failure(id) && line("bad", prose(failure(id))),
  ];
  if (!listed) return [...lines, line("", ending(record))];
  if (sending.has(id)) return [line("quiet", "Checking and sending…")];
  if (expired(listed)) return [...lines, line("bad", "The deadline has passed.")];
  if (decision) return lines;
  const obstacle = listed.obstacle ?? sheet?.obstacle;
  return [
    ...lines,
    own(listed.progress.set_aside) && line("bad", "Your approval was set aside, and does not count."),
    listed.by_policy && line("quiet", "Your signer counts as having approved, since its policy asks for no person. You can still deny."),
    error && line("bad", "The message cannot be shown. ", prose(error.message)),
    !error && !sheet && line("quiet", "Reading the message and checking it against the request…"),
    obstacle && line("bad", "You cannot approve this: ", prose(obstacle)),
  ];
}

function newMember(id, inBatch) {
  const box = Object.assign(element("input"), { type: "checkbox", checked: true, hidden: !inBatch, onchange: draw });
  const parts = {
    name: element("span", "name"), facts: element("dl", "facts"), message: element("div", "message"),
    progress: element("div", "progress"), outcome: Object.assign(element("div", "outcome"), { role: "status" }),
  };
  const section = element("section", "", inBatch && element("label", "", box, parts.name), parts.facts, parts.message, parts.progress, parts.outcome);
  section.dataset.request = id;
  return { id, box, parts, section, listed: open.get(id) ?? records.get(id) };
}

function drawMember(m, inBatch) {
  const now = open.get(m.id) ?? records.get(m.id);
  const sheet = m.sheet ?? now ?? m.listed;
  fill(m.parts.name, ...naming(sheet));
  fill(m.parts.facts, ...ownFacts(sheet, inBatch), ...(!inBatch && !m.sheet && sheet.summary ? [element("dt", "", "Message"), element("dd", "", naming(sheet).findLast(Boolean))] : []));
  const heading = inBatch || !now?.progress ? [] : [element("h2", "", "Progress"), bar(now.progress)];
  fill(m.parts.progress, ...heading, ...(now?.progress ? progressLines(now.progress) : []));
  fill(m.parts.outcome, ...outcomeLines(m));
  m.box.disabled = !allows("deny", m);
  if (!open.has(m.id) || ownDecision(m.id)) m.box.checked = false;
}

const selected = () => members.filter((m) => members.length === 1 || (m.box.checked && !m.box.disabled));
const batchOnDisplay = () => batches().find((sheets) => sheets.some((s) => members.some((m) => m.id === s.id)))?.map((s) => s.id) ?? [];

function drawSheet() {
  const inBatch = members.length > 1;
  for (const m of members) drawMember(m, inBatch);
  const chosen = selected();
  for (const [verb, { label }] of Object.entries(verbs)) {
    fill($(verb), inBatch ? `${label} ${chosen.length} of ${members.length}…` : label + "…");
    $(verb).disabled = chosen.length === 0 || !chosen.every((m) => allows(verb, m));
  }
  const selectable = members.filter((m) => !m.box.disabled).length;
  Object.assign($("all").control, { checked: selectable > 0 && chosen.length === selectable, indeterminate: chosen.length > 0 && chosen.length < selectable });
  $("actions").hidden = members.every((m) => !open.has(m.id) || ownDecision(m.id));
  $("all").hidden = !inBatch || $("actions").hidden;
  $("joined").hidden = batchOnDisplay().every((id) => members.some((m) => m.id === id));

  const tally = [
    ["approved by you", members.filter((m) => ownDecision(m.id) === "approved")],
    ["denied by you", members.filter((m) => ownDecision(m.id) === "denied")],
    ["did not go through", members.filter((m) => failure(m.id))],
    ["being sent", members.filter((m) => sending.has(m.id))],
    ["selected that you cannot approve now", chosen.filter((m) => !allows("approve", m))],
  ];
  fill($("tally"), inBatch && tally.filter(([, some]) => some.length).map(([what, some]) => `${some.length} ${what}`).join(" · "));
}

function choose(ids) {
  const inBatch = ids.length > 1;
  members = ids.map((id) => newMember(id, inBatch));
  unseen = unseen.filter((id) => !ids.includes(id));
  fill($("title"), inBatch ? `Batch of ${ids.length} requests` : "Request");
  fill($("facts"), ...sharedFacts(members[0].listed));
  $("members").replaceChildren(...members.map((m) => m.section));
  $("members").className = inBatch ? "batch" : "";
  $("desk").className = "reading";
  $("placeholder").hidden = true;
  $("sheet").hidden = false;
  draw();
  scrollTo(0, 0);
  if (!$("requests").parentNode.checkVisibility()) $("title").focus({ preventScroll: true });
  reading?.abort();
  reading = new AbortController();
  read();
}

// read has the server check the messages on display, one after another. It tries
// again those that failed for a passing reason.
async function read() {
  const [{ signal }, inBatch] = [reading, members.length > 1];
  const unread = members.filter((m) => open.has(m.id) && !m.sheet && !m.queued && (!m.error || m.error.passing));
  for (const m of unread) m.queued = true;
  for (const m of unread) {
    try {
      m.sheet = await call("GET", "requests/" + m.id, { signal });
      m.error = undefined;
      fill(m.parts.message, ...message(m.sheet.content, inBatch));
    } catch (error) {
      m.error = error;
    }
    if (signal.aborted) return;
    m.queued = false;
    draw();
  }
}

// Deciding.

// ask opens a dialog, which acts on the requests that it names and on no others.
function ask(verb) {
  asked = { verb, members: selected() };
  const sheets = asked.members.map((m) => m.sheet ?? open.get(m.id));
  const key = sheets.map((s) => s.id).join();
  if (verb === "deny" && key !== lastAsked) [$("deny-reason").value, lastAsked] = ["", key];
  fill($(verb + "-title"), `${verbs[verb].label} ${sheets.length === 1 ? "this request" : requests(sheets.length)}?`);
  const named = (s) => element("li", "", ...naming(s), s.sha256 ? quiet(`SHA-256${measured(s)} `, code(s.sha256)) : quiet("Id ", code(s.id)));
  fill(
    $(verb + "-dialog").querySelector(".named"),
    element("p", "", "Asked by ", prose(sheets[0].client), sheets[0].reason && ": ", sheets[0].reason && prose(sheets[0].reason)),
    element("ul", "", ...sheets.map(named)),
  );
  drawDialog();
  $(verb + "-dialog").showModal();
}

// drawDialog returns why the dialog cannot be confirmed, if it cannot.
function drawDialog() {
  const { verb } = asked;
  const length = verb === "deny" ? new TextEncoder().encode($("deny-reason").value).length : 0;
  let obstacle = "";
  if (length > approver.max_reason) obstacle = `The reason has ${length} bytes, and the limit is ${approver.max_reason}. Shorten it.`;
  if (!asked.members.every((m) => allows(verb, m))) obstacle = `This can no longer be ${verbs[verb].done}. Go back to see why.`;
  fill($(verb + "-dialog").querySelector("[role=alert]"), obstacle);
  $(verb + "-confirm").disabled = Boolean(obstacle);
  return obstacle;
}

async function decide(event) {
  event.preventDefault();
  if (!asked || drawDialog()) return;
  const { verb } = asked;
  const ids = asked.members.map((m) => m.id);
  const body = verb === "deny" ? { reason: $("deny-reason").value } : undefined;
  asked = undefined;
  $(verb + "-dialog").close();
  for (const id of ids) sending.add(id);
  $("tally").focus({ preventScroll: true });
  draw();
  for (const id of ids) {
    try {
      await call("POST", `requests/${id}/${verb}`, { body });
      unsent.delete(id);
    } catch (error) {
      unsent.set(id, `Your ${verbs[verb].noun} did not go through. ${error.message}`);
      if (!members.some((m) => m.id === id) || !$("sheet").checkVisibility()) unseen.push(id);
    }
  }
  await poll();
  for (const id of ids) sending.delete(id);
  draw();
}

// Polling.

function drawProblem() {
  const banner = $("problem");
  const words = problem ? problem.message + (problem.detail ?? "") : "";
  if (banner.dataset.words === words) return;
  banner.dataset.words = words;
  fill(banner, problem && prose(problem.message), problem?.detail && element("details", "", element("summary", "", "Details"), prose(problem.detail)));
}

function draw() {
  drawProblem();
  if (!approver) return;
  $("desk").hidden = false;
  fill($("approver"), ...signerName(approver.signer, approver.name), ` · ${approver.key}`);
  drawLists();
  if (members.length) drawSheet();
  if (asked) drawDialog();
  $("notice").hidden = unseen.length === 0;
  fill($("notice").firstChild, `Your decision on ${requests(unseen.length)} did not go through.`);
}

let polls = 0; // begun
let applied = 0; // the latest whose answers were taken

// poll takes the list and the history together, so that a request is always in one of them.
async function poll() {
  const number = ++polls;
  let failed;
  const get = (path) => call("GET", path).catch((error) => void (failed ??= error));
  const byID = (list) => new Map((list ?? []).map((item) => [item.id, item]));
  const [owner, list, past] = [await get("approver"), await get("requests"), await get("history")];
  if (number < applied) return;
  [applied, problem, stale, approver] = [number, failed, !owner || list === undefined, owner ?? approver];
  if (!stale) open = byID(list);
  if (past !== undefined) records = byID(past);
  draw();
  if (!stale && members.length) read();
}

async function start() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  history.replaceState(null, "", "/");
  if (token) sessionStorage.setItem("session", (await call("POST", "session", { key: token })).session);
  setInterval(draw, 1000); // deadlines pass while a poll hangs, too
  for (;;) {
    await poll();
    await new Promise((resolve) => setTimeout(resolve, pollMillis));
  }
}

for (const verb of Object.keys(verbs)) {
  $(verb).onclick = () => ask(verb);
  $(verb + "-back").onclick = () => $(verb + "-dialog").close();
  $(verb + "-dialog").onsubmit = decide;
  $(verb + "-dialog").onclose = () => document.querySelector("dialog[open]") || (asked = undefined);
}
$("deny-reason").oninput = draw;
$("all").control.onchange = ({ target }) => {
  for (const m of members) m.box.checked = target.checked;
  draw();
};
$("reopen").onclick = () => choose(batchOnDisplay());
$("notice-show").onclick = () => {
  const id = unseen.shift();
  if (open.has(id) || records.has(id)) choose([id]);
};
$("back").onclick = () => {
  $("desk").className = "";
  cardButton(members[0].id)?.focus();
};
// A new address pasted into this tab differs only in its fragment, which loads nothing.
addEventListener("hashchange", () => location.reload());
start().catch((error) => {
  problem = error;
  draw();
});
