// Strings reach the document as text nodes only. The server has already
// replaced hidden characters by marks in ⟦ ⟧, which a string cannot imitate.

const pollMillis = 2000;
const $ = (id) => document.getElementById(id);

let approver; // in whose name the page acts
let open = []; // the open requests, as last listed
let chosen; // the id of the request that was last clicked
let shown; // the checked sheet on display, which the buttons act on
let reading; // stops the reading of the message that was last asked for
const decided = new Map(); // id → what this page has sent

function element(tag, className, ...children) {
  const e = document.createElement(tag);
  if (className) e.className = className;
  e.append(...children);
  return e;
}

// foreign shows a string of someone else's, isolated from the text around it.
function foreign(text) {
  const parts = text.split(/⟦(.*?)⟧/).map((part, i) => (i % 2 ? element("mark", "", part) : part));
  const e = element("bdi", "", ...parts);
  e.dir = "ltr";
  return e;
}

const code = (text) => element("code", "", text);
const orNone = (text) => (text ? foreign(text) : element("span", "quiet", "none"));
const row = (name, ...value) => [element("dt", "", name), element("dd", "", ...value)];

async function call(method, path, { body, signal, key = sessionStorage.getItem("session") } = {}) {
  let response;
  try {
    response = await fetch("/api/" + path, {
      method,
      signal,
      headers: { Authorization: "Bearer " + key },
      body: body && JSON.stringify(body),
    });
  } catch {
    throw new Error("quorate has stopped. Start it again for a new address.");
  }
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

function report(error) {
  $("problem").hidden = !error;
  if (error) $("problem").replaceChildren(foreign(error.message));
}

function timeLeft(deadline) {
  const seconds = (new Date(deadline) - Date.now()) / 1000;
  for (const [unit, length] of [["days", 86400], ["hours", 3600], ["minutes", 60], ["seconds", 1]]) {
    if (seconds >= 2 * length) return `${Math.round(seconds / length)} ${unit} left`;
  }
  return "expired";
}

function bar(progress) {
  const e = element("progress");
  e.max = progress.threshold;
  e.value = progress.approved.length;
  e.ariaLabel = "Approvals";
  return e;
}

const count = (progress) => `${progress.approved.length} of ${progress.threshold} approvals`;

function ownDecision(sheet) {
  if (sheet.progress.approved.includes(approver.signer)) return "approved";
  if (sheet.progress.denied.some((n) => n.signer === approver.signer)) return "denied";
  if (sheet.progress.set_aside.some((n) => n.signer === approver.signer)) return undefined;
  return decided.get(sheet.id);
}

// drawList keeps each request's button, and so the keyboard's focus, across polls.
function drawList() {
  const list = $("requests");
  for (const item of [...list.children]) {
    if (!open.some((sheet) => sheet.id === item.dataset.id)) item.remove();
  }
  for (const sheet of open) {
    let item = [...list.children].find((e) => e.dataset.id === sheet.id);
    if (!item) {
      item = list.appendChild(element("li", "", element("button")));
      item.dataset.id = sheet.id;
      item.firstChild.onclick = () => choose(sheet.id);
    }
    const own = ownDecision(sheet);
    item.firstChild.ariaCurrent = sheet.id === chosen;
    item.firstChild.replaceChildren(
      element("strong", "", foreign(sheet.reason || sheet.name || "No reason given")),
      element("span", "quiet", foreign(sheet.client), ` · ${timeLeft(sheet.deadline)}`),
      bar(sheet.progress),
      element("span", "quiet", count(sheet.progress), own ? ` · you ${own}` : ""),
    );
  }
  $("none").hidden = open.length > 0;
}

function drawSheet() {
  const { content } = shown;
  const deadline = new Date(shown.deadline).toISOString().replace("T", " ").slice(0, 19) + " UTC";
  $("facts").replaceChildren(
    ...row("Asked by", foreign(shown.client)),
    ...row("Client's key", code(shown.client_key)),
    ...row("Reason", orNone(shown.reason)),
    ...row("Called", orNone(shown.name)),
    ...row("Context", orNone(shown.context)),
    ...row("Deadline", deadline),
    ...row("Signature", shown.mode),
    ...(shown.sha256 ? [...row("Size", `${shown.size.toLocaleString("en")} bytes`), ...row("SHA-256", code(shown.sha256))] : []),
    ...row("Id", code(shown.id)),
  );
  $("kind").textContent = content.kind;
  $("warnings").replaceChildren(...(content.warnings ?? []).map((w) => element("li", "", w)));
  $("fields").replaceChildren();
  for (const field of content.fields ?? []) $("fields").append(...row(field.name, foreign(field.value)));
  $("lines").replaceChildren();
  for (const line of content.lines ?? []) $("lines").append(element("li", "", foreign(line)));
  drawStanding();
}

// drawStanding draws the part of the sheet that changes while it is on display.
function drawStanding() {
  const listed = open.find((sheet) => sheet.id === shown.id);
  if (listed) shown.progress = listed.progress;
  const { progress } = shown;
  const note = (what) => (n) => element("p", "bad", `signer-${n.signer} ${what}`, ...(n.reason ? [": ", foreign(n.reason)] : []));
  const names = progress.approved.map((i) => `signer-${i}`).join(", ");
  $("progress").replaceChildren(
    ...(listed
      ? [
          bar(progress),
          element("p", "", element("strong", "", count(progress)), names && `: ${names}`),
          ...progress.denied.map(note("denied")),
          ...progress.set_aside.map(note("has an approval set aside")),
          progress.failed_sets ? element("p", "bad", `Sets of approvals that did not give the key: ${progress.failed_sets}`) : "",
          progress.obstacle ? element("p", "bad", "It cannot be signed yet: ", foreign(progress.obstacle)) : "",
        ]
      : [element("p", "", "This request is no longer open.")]),
  );

  const own = ownDecision(shown);
  if (own) tell(own === "approved" ? "good" : "bad", `You ${own} this request.`);
  else if (shown.obstacle) tell("bad", "You cannot approve this: ", foreign(shown.obstacle));
  $("actions").hidden = Boolean(own) || !listed;
  $("approve").disabled = Boolean(shown.obstacle);
}

function tell(className, ...children) {
  $("outcome").className = className;
  $("outcome").hidden = false;
  if ($("outcome").textContent !== element("p", "", ...children).textContent) $("outcome").replaceChildren(...children);
}

async function choose(id) {
  [chosen, shown] = [id, undefined];
  $("sheet").hidden = $("outcome").hidden = true;
  $("placeholder").hidden = false;
  $("placeholder").textContent = "Reading the message and checking it against the request…";
  drawList();
  reading?.abort();
  const { signal } = (reading = new AbortController());
  try {
    const sheet = await call("GET", "requests/" + id, { signal });
    if (signal.aborted) return;
    shown = sheet;
    drawSheet();
    $("placeholder").hidden = true;
    $("sheet").hidden = false;
  } catch (error) {
    if (!signal.aborted) $("placeholder").replaceChildren(element("span", "bad", foreign(error.message)));
  }
}

async function decide(verb, outcome, body) {
  const { id } = shown;
  $(verb + "-dialog").close();
  $("actions").inert = true;
  if (verb === "approve") tell("quiet", "Checking the message against your policy, and sending…");
  try {
    await call("POST", `requests/${id}/${verb}`, { body });
    decided.set(id, outcome);
  } catch (error) {
    if (shown?.id === id) tell("bad", foreign(error.message));
  }
  await refresh();
  $("actions").inert = false;
}

async function refresh() {
  try {
    open = (await call("GET", "requests")) ?? [];
    report();
  } catch (error) {
    report(error);
  }
  drawList();
  if (shown) drawStanding();
}

async function start() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  history.replaceState(null, "", "/");
  if (token) sessionStorage.setItem("session", (await call("POST", "session", { key: token })).session);
  approver = await call("GET", "approver");
  $("approver").textContent = `signer-${approver.signer} · ${approver.key}`;
  $("desk").hidden = false;
  for (;;) {
    await refresh();
    await new Promise((resolve) => setTimeout(resolve, pollMillis));
  }
}

for (const verb of ["approve", "deny"]) {
  $(verb).onclick = () => $(verb + "-dialog").showModal();
  $(verb + "-back").onclick = () => $(verb + "-dialog").close();
}
$("approve-confirm").onclick = () => decide("approve", "approved");
$("deny-confirm").onclick = () => decide("deny", "denied", { reason: $("deny-reason").value });
// A new address pasted into this tab differs only in its fragment, which loads nothing.
addEventListener("hashchange", () => location.reload());
start().catch(report);
