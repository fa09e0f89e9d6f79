import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: [".venv/", "results/"] },
  {
    files: ["hubcache/**/*.js"],
    languageOptions: { globals: globals.browser },
    rules: {
      ...js.configs.recommended.rules,
      eqeqeq: ["error", "smart"],
      "no-var": "error",
      "prefer-const": "error",
    },
  },
];
