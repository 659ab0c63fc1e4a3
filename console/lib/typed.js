// A text box whose text is kept in the address. What is being typed always wins over what the address has.

import { amend, parameter } from "./route.js";
import { useLayoutEffect, useRef, useState } from "./view.js";

const TYPING_PAUSE_MS = 200;

/**
 * Gives the props of the input. The address follows at each pause, since browsers limit how often it may change.
 * @param {string} name the parameter
 * @param {import("./route.js").Query} [changes] to other parameters, such as a return to the first page
 */
export function useTypedParameter(name, changes) {
  const inAddress = parameter(name);
  const [typed, setTyped] = useState(/** @type {string | null} */ (null));
  const timer = useRef(0);
  // Back or a link replaces the text, also one that is not in the address yet.
  useLayoutEffect(() => {
    setTyped(null);
    return () => clearTimeout(timer.current);
  }, [inAddress]);

  /** @param {string} value */
  function write(value) {
    clearTimeout(timer.current);
    amend({ ...changes, [name]: value });
    setTyped(null);
  }
  /** @param {Edit} event */
  function onInput({ currentTarget: { value } }) {
    setTyped(value);
    clearTimeout(timer.current);
    timer.current = setTimeout(() => write(value), TYPING_PAUSE_MS);
  }
  // A later change of the address would close a dialog that the user has opened meanwhile.
  const onBlur = () => typed !== null && write(typed);
  return { value: typed ?? inAddress, onInput, onBlur };
}
