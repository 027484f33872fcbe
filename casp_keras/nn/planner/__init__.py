"""The pretrained planner: from what is expected of each job, and the costs, to allowances."""
