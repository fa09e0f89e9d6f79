/* global shaka */

// Plays `view` in `video`, and returns a function that stops it.
export function start(video, view, giveUp) {
  const { NetworkingEngine, HttpXHRPlugin } = shaka.net;
  // It prefers `fetch`, which the page does not watch.
  for (const scheme of ["http", "https"]) {
    const priority = NetworkingEngine.PluginPriority.APPLICATION;
    NetworkingEngine.registerScheme(scheme, HttpXHRPlugin.parse, priority, true);
  }
  const player = new shaka.Player();
  const fixed = view.abr === "fixed";
  player.configure({
    streaming: { bufferingGoal: view.buffer_s },
    cmcd: { enabled: view.cmcd },
    abr: {
      enabled: !fixed,
      useNetworkInformation: false,
      defaultBandwidthEstimate: 1,
      // It would take a quick reply for one from the browser's cache, and learn nothing from it.
      cacheLoadThreshold: 0,
    },
  });
  // Its first choice is made as soon as the manifest is parsed, unless one has been made for it.
  player.addEventListener("trackschanged", () => {
    const ladder = player.getVariantTracks().sort((a, b) => a.bandwidth - b.bandwidth);
    const track = ladder[view.fixed_rung];
    if (fixed && track && !track.active) player.selectVariantTrack(track);
  });
  player.addEventListener("error", ({ detail }) => {
    if (detail.severity === shaka.util.Error.Severity.CRITICAL) giveUp();
  });
  video.autoplay = true;
  player.attach(video).then(() => player.load(view.url)).catch(giveUp);
  return () => player.destroy();
}
