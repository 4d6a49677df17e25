def obstacle(setting): return "todo"
