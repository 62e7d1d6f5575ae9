"""What the commands that read signals share: options, inputs, tables and figures."""
