import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: [".venv/"] },
  js.configs.recommended,
  {
    files: ["agent/web/**", "benchmarks/**", "tests/web/**"],
    languageOptions: { globals: globals.browser },
  },
  { files: ["examples/**"], languageOptions: { globals: globals.node } },
];
