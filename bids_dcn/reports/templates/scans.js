// Sorts, filters and pages the table of scans. Without this script the whole table still shows.
(() => {
  const table = document.getElementById("scan-table");
  const pageSize = Number(table.dataset.pageSize);
  const [filter, previous, next, position] = ["filter", "previous", "next", "position"].map(
    (id) => document.getElementById(id),
  );
  const body = table.tBodies[0];
  const rows = [...body.rows];
  const texts = new Map(rows.map((row) => [row, row.textContent.toLowerCase()]));
  const collator = new Intl.Collator(undefined, { numeric: true });
  let start = 0;

  function show(from) {
    const wanted = filter.value.trim().toLowerCase();
    const matching = rows.filter((row) => texts.get(row).includes(wanted));
    start = from;
    const stop = Math.min(start + pageSize, matching.length);
    body.replaceChildren(...matching.slice(start, stop));
    // Browsers ignore loading="lazy" for local files, and would open every thumbnail at once.
    for (const image of body.querySelectorAll("img:not([src])")) image.src = image.dataset.src;
    position.textContent = `${Math.min(start + 1, stop)}–${stop} of ${matching.length}`;
    previous.disabled = start === 0;
    next.disabled = stop === matching.length;
  }

  function sortBy(heading) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const keys = new Map(rows.map((row) => {
      const cell = row.cells[heading.cellIndex];
      return [row, "value" in cell.dataset ? parseFloat(cell.dataset.value) : cell.textContent.trim()];
    }));
    rows.sort((first, second) => {
      const [a, b] = [keys.get(first), keys.get(second)];
      if (typeof a === "string") return sign * collator.compare(a, b);
      return isNaN(a) || isNaN(b) ? isNaN(a) - isNaN(b) : sign * (a - b); // missing values go last
    });
    show(0);
  }

  for (const button of table.tHead.querySelectorAll("button")) {
    button.addEventListener("click", () => sortBy(button.parentElement));
  }
  filter.addEventListener("input", () => show(0));
  previous.addEventListener("click", () => show(start - pageSize));
  next.addEventListener("click", () => show(start + pageSize));
  show(0);
  table.style.display = "table";
})();
