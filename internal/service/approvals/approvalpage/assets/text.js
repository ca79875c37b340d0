// Strings reach the document as text nodes only. The server has already
// replaced hidden characters by marks in ⟦ ⟧, which a string cannot imitate.

export function element(tag, className, ...children) {
  const e = document.createElement(tag);
  if (className) e.className = className;
  e.append(...children.filter(Boolean));
  return e;
}

// fill leaves e alone if it has these children already, so that a selection in it lasts.
export function fill(e, ...children) {
  const wanted = [...element("div", "", ...children).childNodes];
  if (wanted.length !== e.childNodes.length || wanted.some((node, i) => !node.isEqualNode(e.childNodes[i]))) e.replaceChildren(...wanted);
}

const mark = /⟦(.*?)⟧/g;
const rightToLeft = /[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefe\u{10800}-\u{10fff}\u{1e800}-\u{1efff}]/u;

// A text runs from the right if its first word does, or most of its words.
function direction(text) {
  const words = text.replace(mark, "").match(/\p{L}[\p{L}\p{M}]*/gu) ?? [""];
  return rightToLeft.test(words[0]) || 2 * words.filter((w) => rightToLeft.test(w)).length > words.length ? "rtl" : "ltr";
}

const isolated = (dir, ...children) => Object.assign(element("bdi", "", ...children), { dir });

// prose shows a string of someone else's, isolated from the text around it.
export const prose = (text) => isolated(direction(text), ...text.split(mark).map((part, i) => (i % 2 ? element("mark", "", part) : part)));

// The parts of a structured string stand from left to right, each in its own
// direction. So a file's extension is always at the right end.
const structured = (separators) => (text) =>
  rightToLeft.test(text) ? isolated("ltr", ...text.split(separators).map((part, i) => (i % 2 ? part : part && prose(part)))) : prose(text);

export const fileName = structured(/([/\\]|\.(?=[^.]*$))/);
// A value may be a distinguished name, or have quoted strings in it.
export const fieldValue = structured(/((?:^|(?<![\\]|⟦U)[,+])[A-Za-z0-9.]+=|")/);

export const code = (text) => element("code", "", text);
export const quiet = (...children) => element("span", "quiet", ...children);
export const row = (name, ...value) => [element("dt", "", name), element("dd", "", ...value)];
export const date = (time) => new Date(time).toISOString().replace("T", " ").slice(0, 19) + " UTC";

export function timeLeft(deadline) {
  const seconds = (new Date(deadline) - Date.now()) / 1000;
  for (const [unit, length] of [["days", 86400], ["hours", 3600], ["minutes", 60], ["seconds", 1]]) {
    if (seconds >= 2 * length) return `${Math.round(seconds / length)} ${unit} left`;
  }
  return seconds > 0 ? "about to expire" : "deadline passed";
}
