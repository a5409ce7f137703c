"use strict";

// Inside Airflow, follow its light or dark mode rather than the system's.
if (window.frameElement) {
  const airflow = window.frameElement.ownerDocument.documentElement;
  const follow = () => {
    document.documentElement.dataset.mode = airflow.classList.contains("dark") ? "dark" : "light";
  };
  new MutationObserver(follow).observe(airflow, { attributeFilter: ["class"] });
  follow();
}

// A file has no server to ask, and the overview is dear to read again. So they hold every row, and
// hide those of other pages.
function pageInBrowser(section) {
  const items = [...section.querySelectorAll("[data-item]")];
  const texts = items.map((item) =>
    [...item.querySelectorAll("[data-searched]")].map((part) => part.textContent.toLowerCase()).join(" "),
  );
  const form = section.querySelector(".filters");
  const pager = section.querySelector(".pager");
  const size = pager ? Number(pager.dataset.size) : items.length;
  let start = 0;

  function show() {
    const tier = form?.elements.tier.value;
    const words = form?.elements.search.value.toLowerCase().match(/\S+/g) ?? [];
    const matches = items.filter(
      (item, i) => (!tier || item.dataset.tags.split(" ").includes(tier)) && words.every((w) => texts[i].includes(w)),
    );
    const shown = new Set(matches.slice(start, start + size));
    for (const item of items) item.hidden = !shown.has(item);
    let heading;
    for (const item of shown) {
      const column = item.querySelector(".column")?.textContent;
      item.classList.toggle("first", column !== heading);
      heading = column;
    }
    if (form) section.querySelector(".nothing").hidden = matches.length > 0;
    if (!pager) return;
    const [range, previous, next] = pager.children;
    const [first, last, all] = [start + 1, start + shown.size, matches.length];
    const count = (number) => number.toLocaleString("en");
    pager.hidden = all <= size;
    range.textContent = `${count(first)}–${count(last)} of ${count(all)}`;
    previous.disabled = first === 1;
    next.disabled = last === all;
  }

  form?.addEventListener("submit", (event) => event.preventDefault());
  form?.addEventListener("input", () => {
    start = 0;
    show();
  });
  pager?.addEventListener("click", ({ target }) => {
    start += size * Number(target.value ?? 0);
    show();
  });
  show();
}

addEventListener("DOMContentLoaded", () => {
  document.querySelectorAll("[data-file] section:has([data-item]), [data-paged]").forEach(pageInBrowser);
  document
    .querySelector("body:not([data-file]) #rules .choices")
    ?.addEventListener("change", ({ target }) => target.form.submit());
});
