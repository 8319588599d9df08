// Keeps a URL's fragment through a login. No server sees it, so it waits in this tab's own storage.
for (const link of document.querySelectorAll("a")) {
  const { step, target = "" } = link.dataset;
  const key = `reftoken ${target}`;
  try {
    if (step === "choose") link.hash = location.hash;
    if (step === "leave") sessionStorage.setItem(key, location.hash);
    if (step === "arrive") {
      link.hash ||= sessionStorage.getItem(key) ?? "";
      sessionStorage.removeItem(key);
    }
  } catch {
    // With storage turned off, the login goes on without the fragment.
  }
  if (step !== "choose") location.replace(link.href);
}
