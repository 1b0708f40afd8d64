// Joins the panels. A move of the place only ever reads: an update runs from `run` alone.

import { showMoment, showRetained, startAsOf } from "./as_of.js";
import { notice } from "./dom.js";
import { isUpdate, setText, startEditor } from "./editor.js";
import { explore, startExplorer } from "./explorer.js";
import { watchCluster } from "./map.js";
import { follow, go, place } from "./place.js";
import { isUpdating, runQuery, runUpdate, setStoreIsEmpty, showIdle, startResults } from "./results.js";
import { usePrefixesOf } from "./terms.js";

function answer() {
  if (isUpdating()) return;
  if (!place.query) {
    showIdle();
  } else if (isUpdate(place.query)) {
    showIdle(notice("This link holds an update", "It has not been run. Read all of it before you run it."));
  } else {
    runQuery(place.query, place.as_of);
  }
}

function refresh() {
  answer();
  explore();
}

async function run(text) {
  if (isUpdating() || !text.trim()) return;
  if (!isUpdate(text)) {
    if (!go({ query: text })) answer();
  } else if (place.as_of) {
    showIdle(notice("The past cannot be changed", "Choose Latest, then run the update."));
  } else {
    go({ query: "" });
    await runUpdate(text);
    explore();
  }
}

startEditor(run);
startResults();
startExplorer();
startAsOf(refresh);

follow((changed) => {
  if (changed("query") && place.query) {
    setText(place.query);
    usePrefixesOf(place.query);
  }
  if (changed("as_of")) showMoment();
  if (changed("query") || changed("as_of")) answer();
  if (changed("term") || changed("as_of")) explore();
});

watchCluster((status, isEmpty) => {
  showRetained(status.retention.oldest_tx, status.tx);
  setStoreIsEmpty(isEmpty);
});
