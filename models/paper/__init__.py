"""The paper's rules, for one body. Start with ``loop``, which follows the paper's flowchart."""
