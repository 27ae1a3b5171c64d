// Filters, copy buttons and deep links. Everything else on the page works without this.
"use strict";
document.documentElement.classList.add("scripted");

function setUpFilters(section) {
  const filters = section.querySelector(".filters");
  if (!filters) return;
  const families = [...section.querySelectorAll(".family")];
  const items = [...section.querySelectorAll(".item")];
  const expand = filters.querySelector(".expand");
  const value = (name) => filters.querySelector(`[name=${name}]`)?.value ?? "";
  const texts = new Map();
  let openBeforeFiltering = null;

  function textOf(item) {
    if (!texts.has(item)) texts.set(item, item.textContent.toLowerCase());
    return texts.get(item);
  }

  function apply() {
    const words = value("text").toLowerCase().split(/\s+/).filter(Boolean);
    const [role, invariant, verdict, column] = ["role", "invariant", "verdict", "column"].map(value);
    const hasVerdict = (verdicts) => (column ? verdicts[column] === verdict : verdicts.includes(verdict));
    const matches = (item) =>
      (!role || item.dataset.role === role) &&
      (!invariant || item.dataset.invariant === invariant) &&
      (!verdict || hasVerdict(item.dataset.verdicts.split(" "))) &&
      words.every((word) => textOf(item).includes(word));
    const filtering = Boolean(words.length || role || invariant || verdict);

    for (const item of items) item.hidden = !matches(item);
    if (filtering) openBeforeFiltering ??= families.map((family) => family.open);
    families.forEach((family, index) => {
      family.hidden = !family.querySelector(".item:not([hidden])");
      if (openBeforeFiltering) family.open = filtering || openBeforeFiltering[index];
    });
    if (!filtering) openBeforeFiltering = null;
    const shown = items.filter((item) => !item.hidden).length;
    filters.querySelector("output").value = filtering
      ? `${shown} of ${items.length} ${section.dataset.filtered} match`
      : "";
  }

  filters.addEventListener("input", apply);
  section.addEventListener("clear-filters", () => {
    for (const control of filters.querySelectorAll("input, select:not([name=column])")) control.value = "";
    apply();
  });
  // Going back to the page restores the controls, without an input event.
  addEventListener("pageshow", apply);

  if (!expand) return;
  const allOpen = () => families.every((family) => family.open);
  const label = () => (expand.textContent = allOpen() ? "Collapse all" : "Expand all");
  section.addEventListener("toggle", label, true);
  expand.addEventListener("click", () => {
    const open = !allOpen();
    for (const family of families) family.open = open;
  });
}

async function copy(button) {
  const code = button.closest(".code").querySelector("code");
  try {
    await navigator.clipboard.writeText(code.textContent);
    button.textContent = "Copied";
  } catch {
    // A page served over plain HTTP has no clipboard.
    getSelection().selectAllChildren(code);
    button.textContent = "Selected";
  }
  setTimeout(() => (button.textContent = "Copy"), 1500);
}

function reveal() {
  const target = document.querySelector(":target");
  if (target?.matches(".drawer")) target.showPopover();
  if (!target?.matches(".finding")) return;
  if (target.hidden) target.dispatchEvent(new Event("clear-filters", { bubbles: true }));
  (target.closest(".family") ?? target).open = target.open = true;
  target.scrollIntoView();
  target.querySelector("summary").focus();
}

document.querySelectorAll("[data-filtered]").forEach(setUpFilters);
document.addEventListener("click", (event) => {
  if (event.target.matches(".copy")) copy(event.target);
  // Following the link that is already in the address bar fires no hashchange.
  if (event.target.hash && event.target.hash === location.hash) reveal();
});
// While a cell is open, the address bar holds a link to it.
document.addEventListener("toggle", ({ target, newState }) => {
  if (!target.matches(".drawer")) return;
  if (newState === "open") {
    target.querySelector("button").focus();
    history.replaceState(null, "", `#${target.id}`);
  } else if (location.hash === `#${target.id}`) {
    history.replaceState(null, "", "#matrix");
  }
}, true);
addEventListener("hashchange", reveal);
addEventListener("load", reveal);
