// Every page works without this. It adds the search in a relation picker, and "select all".
"use strict";

function setUpPicker(picker) {
  const key = picker.querySelector("input");
  const box = key.cloneNode();
  const list = document.createElement("ul");
  let label = picker.dataset.label || key.value;
  let active = -1;
  let latest = 0;
  let timer;

  key.removeAttribute("id");
  key.type = "hidden";
  box.removeAttribute("name");
  Object.assign(box, { value: label, placeholder: "Type to search", role: "combobox", ariaAutoComplete: "list" });
  Object.assign(list, { id: `${box.id}-options`, role: "listbox", ariaLabel: "Matches", tabIndex: -1 });
  box.setAttribute("aria-controls", list.id);
  picker.append(box, list);
  if (box.autofocus) box.focus();

  const options = () => [...list.querySelectorAll("[data-key]")];

  function show(isOpen) {
    latest += !isOpen;
    list.hidden = !isOpen;
    box.ariaExpanded = isOpen;
    highlight(-1);
  }

  function highlight(position) {
    active = position;
    options().forEach((option, n) => (option.ariaSelected = n === active));
    const option = options()[active];
    option ? box.setAttribute("aria-activedescendant", option.id) : box.removeAttribute("aria-activedescendant");
    option?.scrollIntoView({ block: "nearest" });
  }

  function choose(option) {
    key.value = option.dataset.key;
    box.value = label = option.textContent;
    show(false);
  }

  function item(text, properties) {
    return Object.assign(document.createElement("li"), { textContent: text, role: "option" }, properties);
  }

  async function search(words) {
    const turn = ++latest;
    const found = await fetch(`${picker.dataset.options}?${new URLSearchParams({ q: words })}`)
      .then((reply) => reply.json())
      .catch(() => null);
    // A slow answer must not replace a newer one.
    if (turn !== latest) return;
    const items = (found?.options ?? []).map((each, n) => {
      const option = item(each.label, { id: `${list.id}-${n}` });
      option.dataset.key = each.key;
      return option;
    });
    const note = !found ? "The search failed." : found.has_more ? "Type more to narrow these." : items.length ? "" : "Nothing matches.";
    list.replaceChildren(...items, ...(note ? [item(note, { ariaDisabled: true })] : []));
    show(true);
    highlight(words && items.length ? 0 : -1);
  }

  show(false);
  box.addEventListener("click", () => list.hidden && search(""));
  box.addEventListener("input", () => {
    if (!box.value) key.value = label = "";
    clearTimeout(timer);
    highlight(-1);
    timer = setTimeout(search, 150, box.value);
  });
  box.addEventListener("blur", () => {
    clearTimeout(timer);
    box.value = label;
    show(false);
  });
  box.addEventListener("keydown", (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step && list.hidden) search("");
    else if (step) highlight(Math.max(0, Math.min(options().length - 1, active + step)));
    else if (event.key === "Enter" && active >= 0) choose(options()[active]);
    else if (event.key === "Escape") show(false);
    // Enter on half a word must not save the form with the old choice.
    else if (event.key !== "Enter" || box.value === label) return;
    event.preventDefault();
  });
  list.addEventListener("mousedown", (event) => {
    event.preventDefault();
    if (event.target.dataset.key !== undefined) choose(event.target);
  });
}

function setUpSelection(all) {
  const boxes = [...all.form.querySelectorAll("[name=key]")];
  const button = all.form.querySelector("[data-needs-rows]");
  const update = () => {
    const count = boxes.filter((box) => box.checked).length;
    all.checked = count > 0 && count === boxes.length;
    all.indeterminate = count > 0 && !all.checked;
    if (button) button.disabled = !count;
  };
  all.hidden = !boxes.length;
  all.addEventListener("change", () => boxes.forEach((box) => (box.checked = all.checked)));
  all.form.addEventListener("change", update);
  update();
}

document.querySelectorAll(".picker").forEach(setUpPicker);
document.querySelectorAll("[data-all]").forEach(setUpSelection);
// So that a list's address has only what was chosen.
document.querySelector(".finder")?.addEventListener("formdata", ({ formData }) => {
  for (const [name, value] of [...formData]) if (!value) formData.delete(name);
});
