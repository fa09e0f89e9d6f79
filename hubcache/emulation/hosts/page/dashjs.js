/* global dashjs */

// Plays `view` in `video`, and returns a function that stops it.
export function start(video, view, giveUp) {
  const player = dashjs.MediaPlayer().create();
  const fixed = view.abr === "fixed";
  player.updateSettings({
    debug: { logLevel: dashjs.Debug.LOG_LEVEL_NONE },
    streaming: {
      lastBitrateCachingInfo: { enabled: false },
      lastMediaSettingsCachingInfo: { enabled: false },
      // It would take a quick reply for one from the browser's cache, and learn nothing from it.
      cacheLoadThresholds: { video: 0, audio: 0 },
      cmcd: { enabled: view.cmcd },
      buffer: {
        bufferTimeDefault: view.buffer_s,
        bufferTimeAtTopQuality: view.buffer_s,
        bufferTimeAtTopQualityLongForm: view.buffer_s,
        // It would fetch buffered segments again at a higher bitrate.
        fastSwitchEnabled: false,
      },
      abr: {
        autoSwitchBitrate: { video: !fixed, audio: false },
        initialBitrate: { video: fixed ? view.fixed_kbps + 1 : 1 },
        rules: {
          throughputRule: { active: view.abr !== "bola" },
          bolaRule: { active: view.abr === "bola" },
        },
      },
    },
  });
  // It raises this only once its own retries are spent.
  player.on(dashjs.MediaPlayer.events.ERROR, giveUp);
  player.initialize(video, view.url, true);
  return () => player.destroy();
}
