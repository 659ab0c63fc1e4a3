// One double click does one thing. The first click may put anything under the pointer, such as the opposite button,
// the next row or a dialog, so the second is dropped for the whole page. It reaches only a control that has
// `data-repeats`, and only if the first click was on that control too.

/** Not every browser counts taps, so two within this time and distance are taken as a double one. */
const DOUBLE_TAP_MS = 350;
const DOUBLE_TAP_PIXELS = 24;

export function dropSecondClicks() {
  /** @type {{ control: Element | null, x: number, y: number, timeMs: number }} */
  let last = { control: null, x: 0, y: 0, timeMs: -Infinity };
  let isSecondTap = false;

  /** @param {PointerEvent} event */
  function press({ pointerType, x, y, timeStamp }) {
    const isNear = Math.hypot(x - last.x, y - last.y) < DOUBLE_TAP_PIXELS;
    isSecondTap = pointerType === "touch" && isNear && timeStamp - last.timeMs < DOUBLE_TAP_MS;
  }

  /** @param {MouseEvent} event */
  function click(event) {
    // A click that comes from the keyboard or a script has no count.
    if (!event.detail) return;
    const control = event.target instanceof Element ? event.target.closest("[data-repeats]") : null;
    if ((event.detail > 1 || isSecondTap) && !(control && control === last.control)) {
      event.preventDefault();
      event.stopImmediatePropagation();
    } else last = { control, x: event.x, y: event.y, timeMs: event.timeStamp };
  }

  /** A key that is held down would press each button that gets the focus. @param {KeyboardEvent} event */
  function hold(event) {
    const isNewLine = event.target instanceof HTMLTextAreaElement && !event.ctrlKey && !event.metaKey;
    if (event.key !== "Enter" || !event.repeat || isNewLine) return;
    event.preventDefault();
    event.stopImmediatePropagation();
  }

  addEventListener("pointerdown", press, true);
  addEventListener("click", click, true);
  addEventListener("keydown", hold, true);
}
