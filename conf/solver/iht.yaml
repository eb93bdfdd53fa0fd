kind: IHT
