# Adam in the eigenbasis of Shampoo's preconditioner. Small networks need far fewer steps with it.
_target_: pytorch_optimizer.SOAP
betas: [0.95, 0.99]
weight_decay: 0.01
precondition_frequency: 20
